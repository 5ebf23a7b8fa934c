//! The CA certificates that a `tls` block trusts.

use rustls::DistinguishedName;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::x509::Pool;

/// The CA names must fit in one handshake message, which many clients limit to 64 KiB.
const MAX_HINT_BYTES: usize = 60_000;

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
}
