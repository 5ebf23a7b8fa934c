//! A blocking client connection, used to set up a measurement.

use std::{
    fmt::Debug,
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    libc::linger,
    sys::socket::{setsockopt, sockopt::Linger},
};

use crate::{
    delivery::{Checker, Exact},
    layers::{Tls, WebSocket},
};

/// How long a server may make no progress before the measurement fails.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(10);

const MAX_INFO: usize = 64 * 1024;

/// A byte stream that carries the NATS protocol: a socket, or TLS or WebSocket on top of one.
pub(crate) trait Transport: Read + Write + Debug + Send {
    fn socket(&self) -> &TcpStream;

    /// Whether a read that does not fill its buffer means that no more input is available.
    fn short_read_drains(&self) -> bool {
        false
    }
}

impl Transport for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }

    fn short_read_drains(&self) -> bool {
        true
    }
}

#[derive(Debug)]
pub(crate) struct Client(Box<dyn Transport>);

impl Client {
    /// Connects over TCP, without a NATS handshake.
    pub(crate) fn tcp(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).context("cannot connect")?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(STALL_TIMEOUT))?;
        socket.set_write_timeout(Some(STALL_TIMEOUT))?;
        // Close with a reset: a run opens so many sockets that TIME_WAIT would use up all ports.
        setsockopt(&socket, Linger, &linger { l_onoff: 1, l_linger: 0 })?;
        Ok(Self(Box::new(socket)))
    }

    /// Connects over TCP and completes the NATS handshake.
    pub(crate) fn nats(address: SocketAddr) -> Result<Self> {
        Self::tcp(address)?.read_info()?.send_connect()
    }

    /// Like [`Self::nats`], with more JSON `fields` in the `CONNECT`, each followed by a comma.
    pub(crate) fn nats_with(address: SocketAddr, fields: &str) -> Result<Self> {
        Self::tcp(address)?.read_info()?.send_connect_with(fields)
    }

    /// Connects, starts TLS after the server's INFO, and completes the NATS handshake.
    pub(crate) fn tls(address: SocketAddr) -> Result<Self> {
        Self::tcp(address)?.read_info()?.layer(Tls::handshake)?.send_connect()
    }

    pub(crate) fn websocket(address: SocketAddr) -> Result<Self> {
        Self::tcp(address)?.layer(WebSocket::upgrade)?.read_info()?.send_connect()
    }

    pub(crate) fn secure_websocket(address: SocketAddr) -> Result<Self> {
        let secured = Self::tcp(address)?.layer(Tls::handshake)?;
        secured.layer(WebSocket::upgrade)?.read_info()?.send_connect()
    }

    fn layer<T: Transport + 'static>(
        self,
        wrap: fn(Box<dyn Transport>) -> Result<T>,
    ) -> Result<Self> {
        Ok(Self(Box::new(wrap(self.0)?)))
    }

    fn read_info(mut self) -> Result<Self> {
        let (mut info, mut buffer) = (Vec::new(), [0; 1024]);
        while !info.ends_with(b"\r\n") && info.len() < MAX_INFO {
            info.extend_from_slice(self.read(&mut buffer)?);
        }
        ensure!(info.starts_with(b"INFO "), "the server did not start with INFO");
        Ok(self)
    }

    fn send_connect(self) -> Result<Self> {
        self.send_connect_with("")
    }

    fn send_connect_with(mut self, fields: &str) -> Result<Self> {
        // Protocol 0 turns off asynchronous INFO updates.
        let options = format!(r#"{{{fields}"verbose":false,"pedantic":false,"protocol":0}}"#);
        self.send(format!("CONNECT {options}\r\n").as_bytes())?;
        Ok(self)
    }

    /// Sends commands and waits until the server has processed them.
    pub(crate) fn send(&mut self, commands: &[u8]) -> Result<()> {
        self.exchange(commands, b"")
    }

    /// Like [`Self::send`], and checks that exactly the frame `expected` has arrived by then.
    pub(crate) fn exchange(&mut self, commands: &[u8], expected: &[u8]) -> Result<()> {
        let mut checker = Checker::new(Exact::default());
        checker.frames.expect(expected);
        self.write(&[commands, b"PING\r\n"].concat())?;
        let mut buffer = [0; 1024];
        while checker.pongs() == 0 || checker.is_mid_line() {
            checker.feed(self.read(&mut buffer)?)?;
            self.write(&checker.take_replies())?;
        }
        ensure!(checker.frames.is_complete(), "a message was lost");
        Ok(())
    }

    /// Sends a PING and returns whether a message arrives before the PONG. After `true`, the
    /// connection is in the middle of a frame and cannot be used again.
    pub(crate) fn has_received(&mut self) -> Result<bool> {
        self.write(b"PING\r\n")?;
        let mut line = [0; 6];
        self.0.read_exact(&mut line).context("no answer from the server")?;
        Ok(line.starts_with(b"MSG "))
    }

    /// Shuts down the write side and waits for the server to close the connection.
    pub(crate) fn close(mut self) -> Result<()> {
        self.0.socket().shutdown(Shutdown::Write)?;
        std::io::copy(&mut self.0, &mut std::io::sink()).context("the server does not close")?;
        Ok(())
    }

    pub(crate) fn into_transport(self) -> Box<dyn Transport> {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes)?;
        Ok(self.0.flush()?)
    }

    fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        match self.0.read(buffer).context("no answer from the server")? {
            0 => bail!("the server closed the connection"),
            read => Ok(&buffer[..read]),
        }
    }
}
