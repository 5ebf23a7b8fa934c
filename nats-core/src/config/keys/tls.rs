//! TLS on the client listener.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::unsupported(&["tls"]),
    Key::unsupported(&["allow_non_tls"]),
    Key::unsupported(&["ocsp"]),
    Key::unsupported(&["ocsp_cache"]),
];
