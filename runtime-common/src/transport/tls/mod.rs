//! TLS, as a layer over any socket.

mod acceptor;
mod authorities;
mod certificate;
mod client;
mod config;
mod key_pairs;
mod ocsp;
mod private_key;
mod socket;
#[cfg(test)]
mod tests;
mod tickets;
mod verifier;
mod x509;

use std::io;

use nats_core::config::Tls;
use nats_core::parts::TlsSession;

pub(crate) use self::acceptor::Acceptor;
pub(crate) use self::client::Connector;
pub(crate) use self::ocsp::OcspState;
use super::{ClientAuth, EstablishedTls, ReadFile};

fn check_pins(session: &TlsSession, options: &Tls) -> Result<(), String> {
    let is_pinned = session.satisfies_pins(&options.pinned_certs);
    if is_pinned { Ok(()) } else { Err("certificate not pinned".into()) }
}

/// Ends the session if a check after its handshake has failed.
fn close_unless(checked: Result<(), String>, tls: EstablishedTls) -> io::Result<EstablishedTls> {
    checked.inspect_err(|_| tls.0.shutdown_write()).map_err(io::Error::other)?;
    Ok(tls)
}
