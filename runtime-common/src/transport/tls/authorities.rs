//! The certificates that a `tls` block trusts.

use rustls::DistinguishedName;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::x509::Pool;

/// The names must fit in one handshake message, which many clients limit to 64 KiB.
const MAX_HINT_BYTES: usize = 60_000;

#[derive(Debug)]
pub(super) struct Authorities {
    pub(super) roots: Pool,
    /// The names by which a client chooses among its certificates. Without any, it is free.
    pub(super) hints: Vec<DistinguishedName>,
}

impl Authorities {
    /// Those of a `ca_file`.
    pub(super) fn parse(pem: &[u8]) -> Result<Self, String> {
        let roots = Pool::new(CertificateDer::pem_slice_iter(pem).flatten());
        if roots.is_empty() {
            let cause = roots.unreadable.map(|cause| format!(": {cause}")).unwrap_or_default();
            return Err(format!("failed to parse root ca certificate{cause}"));
        }
        let fit = roots.subjects().map(|name| 2 + name.len()).sum::<usize>() <= MAX_HINT_BYTES;
        let hints = roots.subjects().filter(|_| fit).map(|name| name.to_vec().into()).collect();
        Ok(Self { roots, hints })
    }

    pub(super) fn of_system() -> Self {
        let mut roots = Pool::new(rustls_native_certs::load_native_certs().certs);
        // An odd root of the system's is unlikely to be the one that a peer needs.
        roots.unreadable = None;
        Self { roots, hints: Vec::new() }
    }
}
