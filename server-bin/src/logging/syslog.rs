//! Sends log lines to a syslog daemon, in the format of Go's `log/syslog`.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::{Duration, Instant};

use super::line::{Layout, Line, Severity};

/// The paths of the syslog socket on Linux, macOS and the BSDs.
const LOCAL_SOCKETS: [&str; 3] = ["/dev/log", "/var/run/syslog", "/var/run/log"];

/// The connect and write timeout, and also the minimum interval between reconnects.
const TIMEOUT: Duration = Duration::from_secs(2);

const DAEMON_FACILITY: u8 = 3 << 3;

#[derive(Debug)]
pub(crate) enum SyslogAddress {
    Local,
    Udp(String),
    Tcp(String),
    Unix(String),
}

/// Sends one message.
type Transmit = Box<dyn FnMut(&[u8]) -> io::Result<()> + Send>;

impl SyslogAddress {
    pub(crate) fn parse(url: &str) -> io::Result<Self> {
        match url.split_once("://") {
            Some(("udp", address)) => Ok(Self::Udp(address.trim_end_matches('/').into())),
            Some(("tcp", address)) => Ok(Self::Tcp(address.trim_end_matches('/').into())),
            Some(("unix", path)) => Ok(Self::Unix(path.into())),
            _ => Err(io::Error::other("remote_syslog must start with udp://, tcp:// or unix://")),
        }
    }

    fn dial(&self) -> io::Result<Transmit> {
        match self {
            Self::Local => dial_first_reachable(LOCAL_SOCKETS, dial_unix),
            Self::Unix(path) => dial_unix(path),
            Self::Tcp(address) => dial_first_reachable(address.to_socket_addrs()?, dial_tcp),
            Self::Udp(address) => {
                // A UDP connect succeeds even without a daemon, so prefer IPv4, where most daemons
                // listen.
                let mut addresses: Vec<_> = address.to_socket_addrs()?.collect();
                addresses.sort_by_key(SocketAddr::is_ipv6);
                dial_first_reachable(addresses, dial_udp)
            }
        }
    }
}

pub(super) struct Syslog {
    address: SyslogAddress,
    transmit: Transmit,
    /// The earliest time for the next reconnect.
    next_dial: Instant,
    hostname: String,
    program: String,
}

impl Syslog {
    pub(super) fn connect(address: SyslogAddress) -> io::Result<Self> {
        Ok(Self {
            transmit: address.dial()?,
            address,
            next_dial: Instant::now(),
            hostname: rustix::system::uname().nodename().to_string_lossy().into(),
            program: crate::program_name(),
        })
    }

    pub(super) fn write(&mut self, line: &Line, layout: &Layout) -> io::Result<()> {
        let message = self.message(line, layout);
        match (self.transmit)(message.as_bytes()) {
            // The daemon may have been restarted.
            Err(_) if Instant::now() >= self.next_dial => {
                let dialled = self.address.dial();
                self.next_dial = Instant::now() + TIMEOUT;
                self.transmit = dialled?;
                (self.transmit)(message.as_bytes())
            }
            sent => sent,
        }
    }

    fn message(&self, line: &Line, layout: &Layout) -> String {
        let severity = match line.severity {
            Severity::Fatal => 2,
            Severity::Error => 3,
            Severity::Warn => 4,
            Severity::Info | Severity::Trace => 5,
            Severity::Debug => 7,
        };
        let time = layout.time(line);
        let origin = match self.address {
            SyslogAddress::Local => time.strftime("%b %e %H:%M:%S").to_string(),
            _ => format!("{} {}", time.strftime("%Y-%m-%dT%H:%M:%S%:z"), self.hostname),
        };
        let (priority, text) = (DAEMON_FACILITY | severity, layout.format_for_syslog(line));
        format!("<{priority}>{origin} {}[{}]: {text}\n", self.program, layout.pid)
    }
}

fn dial_first_reachable<A>(
    addresses: impl IntoIterator<Item = A>,
    dial: impl Fn(A) -> io::Result<Transmit>,
) -> io::Result<Transmit> {
    let none = Err(ErrorKind::AddrNotAvailable.into());
    addresses.into_iter().fold(none, |found, address| found.or_else(|_| dial(address)))
}

fn dial_udp(address: SocketAddr) -> io::Result<Transmit> {
    let socket = match address {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
    };
    socket.connect(address)?;
    Ok(Box::new(move |message| socket.send(message).map(drop)))
}

fn dial_tcp(address: SocketAddr) -> io::Result<Transmit> {
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    Ok(Box::new(move |message| stream.write_all(message)))
}

fn dial_unix(path: &str) -> io::Result<Transmit> {
    let socket = UnixDatagram::unbound()?;
    if socket.connect(path).is_ok() {
        socket.set_write_timeout(Some(TIMEOUT))?;
        return Ok(Box::new(move |message| socket.send(message).map(drop)));
    }
    let mut stream = UnixStream::connect(path)?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    Ok(Box::new(move |message| stream.write_all(message)))
}
