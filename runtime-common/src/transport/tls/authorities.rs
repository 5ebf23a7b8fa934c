//! The CA certificates that a `tls` block trusts.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::DistinguishedName;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::x509::Pool;

/// The CA names must fit in one handshake message, which many clients limit to 64 KiB.
const MAX_HINT_BYTES: usize = 60_000;

/// For how long dials share one reading of the system's roots.
const SHARING_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Authorities {
    pub(super) roots: Pool,
    /// The CA names sent to a client to help it choose a certificate. If empty, it may send any.
    pub(super) hints: Vec<DistinguishedName>,
}

impl Authorities {
    /// Parses the contents of a `ca_file`.
    pub(super) fn parse(pem: &[u8]) -> Result<Self, String> {
        let roots = Pool::new(CertificateDer::pem_slice_iter(pem).flatten());
        if roots.is_empty() {
            let cause = roots.parse_error.map(|cause| format!(": {cause}")).unwrap_or_default();
            return Err(format!("failed to parse root ca certificate{cause}"));
        }
        let fit = roots.subjects().map(|name| 2 + name.len()).sum::<usize>() <= MAX_HINT_BYTES;
        let hints = roots.subjects().filter(|_| fit).map(|name| name.to_vec().into()).collect();
        Ok(Self { roots, hints })
    }

    pub(super) fn from_system() -> Self {
        let mut roots = Pool::new(rustls_native_certs::load_native_certs().certs);
        // An unparsable system root is unlikely to be a peer's issuer, so omit it from error
        // messages.
        roots.parse_error = None;
        Self { roots, hints: Vec::new() }
    }

    /// The system's roots for a dial at `now`. Reading them opens and parses hundreds of
    /// certificates, and logins can make the URL resolver dial a hundred times at once.
    pub(super) fn from_system_for_dial(now: Instant) -> Arc<Self> {
        static LAST: Mutex<Option<(Instant, Weak<Authorities>)>> = Mutex::new(None);
        let mut last = LAST.lock();
        let recent = last.as_ref().filter(|(read, _)| now < *read + SHARING_PERIOD);
        recent.and_then(|(_, roots)| roots.upgrade()).unwrap_or_else(|| {
            let roots = Arc::new(Self::from_system());
            *last = Some((now, Arc::downgrade(&roots)));
            roots
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dials_share_the_system_roots_only_for_a_short_time() {
        // Later than the dials of any other test.
        let start = Instant::now() + Duration::from_secs(86_400);
        let [first, same, later] = [Duration::ZERO, SHARING_PERIOD / 2, SHARING_PERIOD]
            .map(|delay| Authorities::from_system_for_dial(start + delay));
        assert!(Arc::ptr_eq(&first, &same) && !Arc::ptr_eq(&first, &later));
    }
}
