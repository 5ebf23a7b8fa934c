//! Keys that belong to no larger topic.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] =
    &[Key::unsupported(&["mqtt"]), Key::go_only(&["disable_sublist_cache", "no_sublist_cache"])];
