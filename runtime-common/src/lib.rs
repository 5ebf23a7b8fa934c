//! The natsd driver, which runs the state machines of [`nats_core`] on any executor that implements
//! [`Runtime`].
//!
//! To embed a server, depend on `nats-runtime-tokio` or `nats-runtime-smol`, which re-export all
//! of this. Log lines go to the [`log`] crate, with the target `natsd`, or one that
//! [names the server](Options::named_log_target).

#![forbid(unsafe_code)]

mod accept;
mod auth;
mod backlogs;
mod cluster;
mod config_file;
#[cfg(feature = "conformance")]
pub mod conformance;
mod connection;
mod connection_handle;
mod date;
mod features;
mod host;
mod http_client;
mod internal;
#[cfg_attr(not(feature = "jetstream"), path = "jetstream/absent.rs")]
mod jetstream;
mod lame_duck;
mod memory;
#[cfg_attr(not(feature = "monitoring"), path = "monitor/absent.rs")]
mod monitor;
mod readiness;
mod reload;
mod report;
mod run_error;
pub mod runtime;
mod runtime_stats;
mod server;
mod shared;
mod start_checks;
mod start_error;
mod system;
mod tasks;
mod thread_buffers;
mod thread_driver;
mod transport;

pub use config_file::load_config;
pub use memory::MemoryStream;
#[doc(inline)]
pub use nats_core::config::Options;
#[doc(inline)]
pub use nats_core::{
    COMPATIBLE_VERSION, CloseReason, ConnectionId, ConnectionReport, Stats, Time, Traffic, VERSION,
    config, protocol, subject,
};
pub use readiness::ReadyError;
pub use reload::ReloadError;
pub use report::{Report, ReportError};
pub use run_error::RunError;
pub use runtime::Runtime;
pub use server::Server;
pub use start_error::StartError;

/// Exported only for the `natsd` binary and the fuzz targets. **This is not a public API**, and may
/// change in any release.
#[doc(hidden)]
pub mod parts {
    pub use crate::features::check_features;
    pub use crate::server::{option_warnings, started};
    pub use crate::transport::check_transports;
    pub use crate::transport::proxy::{Header as ProxyHeader, parse as parse_proxy_header};
    #[cfg(feature = "websocket")]
    pub use crate::transport::websocket::accept_websocket;
}
