//! The NATS protocol and server logic as state machines: bytes in, frames out.
//!
//! This crate uses no socket, file, thread or clock. Time and entropy are arguments, so the same
//! inputs always give the same outputs.
//!
//! - [`protocol`] is the codec for both directions, enough to write a client or a proxy.
//! - [`Server`] is the whole server on one thread. The caller passes in bytes and the time, writes
//!   its output to the sockets, and runs its jobs.
//! - `disk`, behind the feature `jetstream`, has the storage that JetStream's jobs run on.
//! - [`config`] has the server's options, and parses `nats-server` configuration files.
//! - [`subject`] validates and matches subjects.
//! - `testing`, behind the feature of that name, helps to test a client with no socket: through
//!   redeliveries, crashes and failovers too.
//!
//! ```
//! use nats_core::{Server, Time, config::Options};
//!
//! let now = Time::UNIX_EPOCH;
//! let mut server = Server::new(Options::default(), [7; 32], now)?;
//! let client = server.accept(None, now);
//! assert!(server.take_output(client, now).starts_with(b"INFO {"));
//!
//! let input = b"CONNECT {\"verbose\":false}\r\nSUB greet.* 1\r\nPUB greet.ann 2\r\nhi\r\n";
//! server.handle_input(client, input, now);
//! assert_eq!(server.take_output(client, now), b"MSG greet.ann 1 2\r\nhi\r\n");
//! # Ok::<(), nats_core::config::ConfigError>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod auth;
mod cluster;
pub mod config;
mod connection;
#[cfg(feature = "jetstream")]
pub mod disk;
mod events;
mod internal;
#[cfg(feature = "jetstream")]
mod jetstream;
mod jwt;
mod monitor;
mod output;
#[doc(hidden)]
pub mod parts;
pub mod protocol;
mod router;
mod s2;
mod server;
mod state;
mod steps;
#[cfg(feature = "jetstream")]
mod store;
pub mod subject;
mod system;
#[cfg(feature = "testing")]
pub mod testing;
mod transport;
mod types;

pub use auth::{Computation, Computed, Job, JobId, Outcome, Task};
pub use router::{ConnectionReport, Stats};
pub use server::{DialRequest, Server};
pub use types::Time;
pub use types::{CloseReason, ConnectionId, Event, Level, Traffic};

/// The `nats-server` release that natsd is tested against, and reports as its version.
pub const COMPATIBLE_VERSION: &str = "2.15.1";

/// The JetStream API level of [`COMPATIBLE_VERSION`]. Clients can require a level in a header.
const JETSTREAM_API_LEVEL: u32 = 5;

/// The version of natsd itself.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
