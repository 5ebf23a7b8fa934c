//! A blocking connection, for setting a measurement up.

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
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

const MAX_INFO: usize = 64 * 1024;

/// The bytes of the NATS protocol, over a socket or a layer on top of one.
pub(crate) trait Transport: Read + Write + Debug + Send {
    fn socket(&self) -> &TcpStream;

    /// Whether a read that does not fill its buffer has taken all that there is.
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
    /// Connects over TCP and says nothing.
    pub(crate) fn silent(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).context("cannot connect")?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        // A run opens more sockets than there are ports for them to wait out TIME_WAIT on.
        setsockopt(&socket, Linger, &linger { l_onoff: 1, l_linger: 0 })?;
        Ok(Self(Box::new(socket)))
    }

    /// Connects over TCP and completes the NATS handshake.
    pub(crate) fn nats(address: SocketAddr) -> Result<Self> {
        Self::silent(address)?.read_info()?.log_in()
    }

    /// The same, with TLS from after INFO.
    pub(crate) fn tls(address: SocketAddr) -> Result<Self> {
        Self::silent(address)?.read_info()?.layer(Tls::handshake)?.log_in()
    }

    pub(crate) fn websocket(address: SocketAddr) -> Result<Self> {
        Self::silent(address)?.layer(WebSocket::upgrade)?.read_info()?.log_in()
    }

    pub(crate) fn secure_websocket(address: SocketAddr) -> Result<Self> {
        let secured = Self::silent(address)?.layer(Tls::handshake)?;
        secured.layer(WebSocket::upgrade)?.read_info()?.log_in()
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

    fn log_in(mut self) -> Result<Self> {
        // Protocol 0, so that no later INFO comes.
        self.send(b"CONNECT {\"verbose\":false,\"pedantic\":false,\"protocol\":0}\r\n")?;
        Ok(self)
    }

    /// Sends commands and waits until the server has carried them out.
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
            self.write(&checker.take_answers())?;
        }
        ensure!(checker.frames.is_complete(), "a message was lost");
        Ok(())
    }

    /// Whether a message comes before the answer to a PING. Of no use once that is so.
    pub(crate) fn has_received(&mut self) -> Result<bool> {
        self.write(b"PING\r\n")?;
        let mut line = [0; 6];
        self.0.read_exact(&mut line).context("no answer from the server")?;
        Ok(line.starts_with(b"MSG "))
    }

    /// Ends the connection and waits for the server to end its side.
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
