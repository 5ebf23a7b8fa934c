//! Client-side TLS and WebSocket, kept cheap so that the client is not the bottleneck.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::TcpStream,
    sync::{Arc, LazyLock},
};

use anyhow::{Result, ensure};
use rcgen::{CertifiedKey, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::client::Transport;

/// The certificate that both servers present.
static IDENTITY: LazyLock<CertifiedKey<KeyPair>> = LazyLock::new(|| {
    rcgen::generate_simple_self_signed(["localhost".into()])
        .expect("a self-signed certificate can be generated")
});

/// The server certificate and its key, in PEM.
pub(crate) fn identity_pem() -> String {
    IDENTITY.cert.pem() + &IDENTITY.signing_key.serialize_pem()
}

#[derive(Debug)]
pub(crate) struct Tls {
    inner: io::BufReader<Box<dyn Transport>>,
    session: ClientConnection,
}

impl Tls {
    pub(crate) fn handshake(mut inner: Box<dyn Transport>) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(IDENTITY.cert.der().clone())?;
        #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut session = ClientConnection::new(Arc::new(config), "localhost".try_into()?)?;
        session.set_buffer_limit(None);
        session.complete_io(&mut inner)?;
        // rustls reads 4 KiB at a time.
        Ok(Self { inner: io::BufReader::with_capacity(256 * 1024, inner), session })
    }
}

impl Read for Tls {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.session.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                read => return read,
            }
            self.session.read_tls(&mut self.inner)?;
            self.session.process_new_packets().map_err(io::Error::other)?;
        }
    }
}

impl Write for Tls {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        self.session.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.session.wants_write() {
            self.session.write_tls(self.inner.get_mut())?;
        }
        Ok(())
    }
}

impl Transport for Tls {
    fn socket(&self) -> &TcpStream {
        self.inner.get_ref().socket()
    }
}

const UPGRADE: &str = "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\n\
    Connection: Upgrade\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\
    Sec-WebSocket-Version: 13\r\n\r\n";

/// The first header byte of an unfragmented, uncompressed binary message.
const BINARY: u8 = 0x82;

#[derive(Debug)]
pub(crate) struct WebSocket {
    inner: Box<dyn Transport>,
    /// The header bytes read so far of the next frame.
    header: Vec<u8>,
    /// How much of the current frame's payload is still to be read.
    remaining: usize,
    unsent: Vec<u8>,
}

impl WebSocket {
    pub(crate) fn upgrade(mut inner: Box<dyn Transport>) -> Result<Self> {
        inner.write_all(UPGRADE.as_bytes())?;
        inner.flush()?;
        let (mut response, mut byte) = (Vec::new(), [0]);
        while !response.ends_with(b"\r\n\r\n") {
            inner.read_exact(&mut byte)?;
            response.extend(byte);
        }
        ensure!(response.starts_with(b"HTTP/1.1 101"), "the server refused the upgrade");
        Ok(Self { inner, header: Vec::new(), remaining: 0, unsent: Vec::new() })
    }

    fn take_header_byte(&mut self, byte: u8) -> io::Result<()> {
        self.header.push(byte);
        self.remaining = match self.header[..] {
            [BINARY, short @ ..126] => short.into(),
            [BINARY, 126, high, low] => u16::from_be_bytes([high, low]).into(),
            [BINARY, 127, 0, 0, 0, 0, a, b, c, d] => u32::from_be_bytes([a, b, c, d]) as usize,
            [BINARY] | [BINARY, 126 | 127, ..] if self.header.len() < 10 => return Ok(()),
            _ => return Err(io::Error::other("the server sent a frame that is not binary data")),
        };
        self.header.clear();
        Ok(())
    }
}

impl Read for WebSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let received = self.inner.read(buffer)?;
            let (mut at, mut filled) = (0, 0);
            while at < received {
                let len = self.remaining.min(received - at);
                if len == 0 {
                    self.take_header_byte(buffer[at])?;
                    at += 1;
                } else {
                    buffer.copy_within(at..at + len, filled);
                    (at, filled, self.remaining) = (at + len, filled + len, self.remaining - len);
                }
            }
            if filled > 0 || received == 0 {
                return Ok(filled);
            }
        }
    }
}

impl Write for WebSocket {
    /// The masking key is zero, so the client need not mask. Both servers still run their
    /// unmasking.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        let len = (bytes.len() as u64).to_be_bytes();
        let (short, long) = match bytes.len() {
            ..126 => (len[7], &len[8..]),
            126..65_536 => (126, &len[6..]),
            _ => (127, &len[..]),
        };
        for part in [&[BINARY, 0x80 | short], long, &[0; 4], bytes] {
            self.unsent.extend_from_slice(part);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            let written = self.inner.write(&self.unsent)?;
            self.unsent.drain(..written);
        }
        self.inner.flush()
    }
}

impl Transport for WebSocket {
    fn socket(&self) -> &TcpStream {
        self.inner.socket()
    }
}
