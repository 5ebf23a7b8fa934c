//! The sequences of calls that every driver makes, written once against the [`Driver`] trait.
//!
//! `runtime-common` runs them in tasks on many threads, and [`Server`](crate::Server) runs them in
//! one loop. A driver decides only when a sequence runs, and where its jobs do.

mod auth;
mod cluster;
mod connection;
mod driver;
mod internal;
#[cfg(feature = "jetstream")]
mod jetstream;
mod reload;
mod system;

pub use auth::AuthSteps;
pub use cluster::ClusterSteps;
pub use connection::{begin_close, continue_close, handle_input, handle_signals, register_link};
pub use driver::{Driver, Queues};
#[cfg(feature = "jetstream")]
pub use jetstream::{JetStreamRequest, JetStreamSteps};
pub use reload::reload;
pub use system::{SystemSteps, execute_request, finish_report};
