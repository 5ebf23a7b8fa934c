//! JetStream.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::unsupported(&["jetstream"]),
    Key::unsupported(&["store_dir", "storedir"]),
    Key::unsupported(&["default_js_domain"]),
];
