//! Small types that every layer uses. This module imports no other.

mod bcrypt_hash;
mod close_reason;
mod event;
mod ids;
mod incremental_table;
mod kind;
mod secret;
mod sid;
mod time;
mod traffic;

pub(crate) use bcrypt_hash::BcryptHash;
pub use close_reason::CloseReason;
pub use event::{Event, Level};
pub(crate) use ids::SubscriptionKey;
pub use ids::{AccountId, ConnectionId, index_of};
pub(crate) use incremental_table::IncrementalTable;
pub use kind::LinkKind;
pub(crate) use kind::{AfterAuth, AuthSettings, Kind, TrafficCounter};
pub use secret::Secret;
pub(crate) use sid::Sid;
pub use time::Time;
pub(crate) use time::{Date, WallClock};
pub use traffic::Traffic;
