//! Session tickets for clients that present a certificate.
//!
//! A resumed session is checked like a new one. If that check failed each time, a client with a
//! renewed certificate would be locked out by its old ticket. So a ticket also holds the expiry and
//! the digest of the certificate, and leads to a full handshake if that cannot pass any more.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::UnixTime;
use rustls::server::ProducesTickets;

use super::certificate::sha256;
use super::verifier::Verifier;
use super::x509::Certificate;

/// The most session state in a ticket. A client with a longer chain gets no ticket.
const MAX_STATE: usize = 16 << 10;
/// The most refused certificates that are remembered.
const MAX_REFUSED: usize = 1024;

/// Makes new random ticket keys. rustls replaces them every six hours.
pub(super) fn new_keys() -> Result<Arc<dyn ProducesTickets>, String> {
    rustls::crypto::ring::Ticketer::new().map_err(|error| error.to_string())
}

/// The tickets of one listener with one set of TLS files.
#[derive(Debug)]
pub(super) struct Tickets {
    keys: Arc<dyn ProducesTickets>,
    /// The digests of the certificates that were last refused after their handshake.
    refused: Mutex<VecDeque<[u8; 32]>>,
}

impl Tickets {
    pub(super) fn new() -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self { keys: new_keys()?, refused: Mutex::default() }))
    }

    /// Stops resuming the sessions of the certificate with this digest.
    pub(super) fn refuse(&self, sha256: [u8; 32]) {
        let mut refused = self.refused.lock();
        if !refused.contains(&sha256) {
            refused.truncate(MAX_REFUSED - 1);
            refused.push_front(sha256);
        }
    }

    /// The ticket producer for the handshake that `verifier` belongs to.
    pub(super) fn for_handshake(
        self: &Arc<Self>,
        verifier: Arc<Verifier>,
    ) -> Arc<dyn ProducesTickets> {
        Arc::new(HandshakeTickets { tickets: self.clone(), verifier, resumed: Mutex::default() })
    }
}

/// The certificate that a ticket stands for.
#[derive(Debug, Clone, Copy)]
struct Holder {
    /// When the first certificate of the chain expires, as Unix time in seconds.
    expiry: i64,
    sha256: [u8; 32],
}

#[derive(Debug)]
struct HandshakeTickets {
    tickets: Arc<Tickets>,
    verifier: Arc<Verifier>,
    /// From the ticket that the client has offered.
    resumed: Mutex<Option<Holder>>,
}

impl HandshakeTickets {
    fn verified_holder(&self) -> Option<Holder> {
        let path = self.verifier.first_path()?;
        let expiries = path.iter().map(|der| Certificate::parse(der).map_or(0, |it| it.not_after));
        Some(Holder { expiry: expiries.min()?, sha256: sha256(path.first()?) })
    }
}

impl ProducesTickets for HandshakeTickets {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        self.tickets.keys.lifetime()
    }

    fn encrypt(&self, state: &[u8]) -> Option<Vec<u8>> {
        let holder = self.verified_holder().or(*self.resumed.lock());
        let Holder { expiry, sha256 } = holder.filter(|_| state.len() <= MAX_STATE)?;
        self.tickets.keys.encrypt(&[&expiry.to_be_bytes()[..], &sha256, state].concat())
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let plain = self.tickets.keys.decrypt(ticket)?;
        let (expiry, rest) = plain.split_first_chunk()?;
        let (sha256, state) = rest.split_first_chunk()?;
        let holder = Holder { expiry: i64::from_be_bytes(*expiry), sha256: *sha256 };
        let is_usable = UnixTime::now().as_secs().cast_signed() < holder.expiry
            && !self.tickets.refused.lock().contains(sha256);
        *self.resumed.lock() = Some(holder);
        is_usable.then(|| state.into())
    }
}
