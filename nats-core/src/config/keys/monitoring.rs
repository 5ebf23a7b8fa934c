//! The HTTP monitoring listener, and what it reports.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::unsupported(&["http"]),
    Key::unsupported(&["https"]),
    Key::unsupported(&["http_port", "monitor_port"]),
    Key::unsupported(&["https_port"]),
    Key::unsupported(&["http_base_path"]),
    Key::unsupported(&["max_closed_clients"]),
    Key::unsupported(&["server_tags"]),
    Key::unsupported(&["server_metadata"]),
];
