//! OCSP stapling and peer checks, against a responder on loopback.

mod links;
mod openssl;
mod peers;
pub(crate) mod responder;
mod stapling;

use std::io::{self, BufRead, BufReader, Write};

use natsd_e2e::pki::rustls::{ClientConfig, HandshakeKind};
use natsd_e2e::pki::{Authority, Identity};
use natsd_e2e::{Launch, Process};

use crate::tls::upgrade;

/// Puts the files that `TLS_FILES` names in a server's directory.
pub(crate) fn with_files(launch: Launch, authority: &Authority, identity: &Identity) -> Launch {
    let launch = launch.file("server.pem", &identity.cert).file("server.key", &identity.key);
    launch.file("ca.pem", authority.pem())
}

/// Connects a client. Returns the kind of its handshake, or `None` if it is refused.
pub(crate) fn admits(server: &Process, config: &ClientConfig) -> Option<HandshakeKind> {
    let exchange = || -> io::Result<_> {
        let mut stream = upgrade(server, config.clone())?;
        stream.write_all(b"CONNECT {\"verbose\":false}\r\nPING\r\n")?;
        let mut line = String::new();
        BufReader::new(&mut stream).read_line(&mut line)?;
        Ok(stream.conn.handshake_kind().filter(|_| line == "PONG\r\n"))
    };
    exchange().ok().flatten()
}
