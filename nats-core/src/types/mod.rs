//! Small types that every layer uses. This module imports no other.

mod event;
mod secret;
mod time;

pub use crate::connection::CloseReason;
pub use crate::router::{AccountId, ConnectionId, Traffic};
pub use event::{Event, Level};
pub use secret::Secret;
pub use time::Time;
pub(crate) use time::{Date, WallClock};
