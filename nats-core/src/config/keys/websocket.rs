//! The WebSocket listener.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[Key::unsupported(&["websocket", "ws"])];
