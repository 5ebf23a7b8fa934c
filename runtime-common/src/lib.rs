//! The natsd driver: it runs the machines of [`nats_core`] on any executor that implements
//! [`Runtime`].
//!
//! To embed a server, depend on `nats-runtime-tokio` or `nats-runtime-smol`, which re-export what
//! is needed from here. Log lines go to the [`log`] crate.

#![forbid(unsafe_code)]

mod accept;
mod auth;
mod cluster;
mod config;
mod connection;
#[cfg_attr(not(feature = "jetstream"), path = "jetstream/absent.rs")]
mod jetstream;
mod lame_duck;
mod link;
mod memory;
#[cfg_attr(not(feature = "monitoring"), path = "monitor/absent.rs")]
mod monitor;
mod reload;
pub mod runtime;
mod server;
mod service;
mod shared;
mod system;
mod tasks;
mod transport;
mod vitals;
mod workspace;

pub use config::load_config;
pub use memory::MemoryStream;
pub use nats_core::config::Options;
pub use nats_core::{CloseReason, ConnectionReport, Stats};
pub use reload::ReloadError;
pub use runtime::Runtime;
pub use server::{Server, StartError};
pub use transport::check_transports;
