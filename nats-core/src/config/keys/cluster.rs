//! Links to other servers: routes, leaves and gateways.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::unsupported(&["cluster"]),
    Key::unsupported(&["leafnodes", "leaf"]),
    Key::unsupported(&["gateway"]),
    Key::unsupported(&["connect_error_reports"]),
    Key::unsupported(&["reconnect_error_reports"]),
];
