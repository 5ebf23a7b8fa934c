//! The harness for natsd's end-to-end tests. Each topic is a test binary under `tests/`.
//!
//! A test is a function, plain or `async`, that takes the [`Target`] to run against:
//!
//! ```no_run
//! use natsd_e2e::{Target, on_every_server};
//!
//! on_every_server!(subscriber_receives_message);
//!
//! fn subscriber_receives_message(target: Target) {
//!     let server = target.config("max_payload: 64").start();
//!     let mut client = server.client();
//!     client.send("SUB greet 1\r\nPUB greet 2\r\nhi\r\n");
//!     client.expect("MSG greet 1 2\r\nhi\r\n");
//! }
//! # fn main() {}
//! ```
//!
//! Every blocking helper panics after [`WAIT_TIMEOUT`].

mod api;
mod client;
mod cluster;
mod files;
mod http;
pub mod jwt;
pub mod msg_trace;
pub mod nats_cli;
pub mod pki;
mod port;
mod process;
mod retrying;
pub mod rust_client;
pub mod saved_store;
mod small_disk;
mod supercluster;
mod tap;
mod target;
mod timeouts;
mod wait;
pub mod websocket;

pub use api::{Api, error_code};
pub use client::{Client, Message, frame_length, split_frames};
pub use cluster::{ExtraConfig, JetStreamCluster};
pub use files::files_contain;
pub use http::{HttpResponse, field_differences};
pub use nats_runtime_common::{Options, Server};
pub use port::free_port;
pub use process::{Launch, Process, while_nothing_spawns};
pub use retrying::RetryingClient;
pub use rustix::process::Signal;
pub use small_disk::SmallDisk;
pub use supercluster::{MemberConfig, ServerIndex, Supercluster, start_leaf, sync_servers};
pub use tap::Tap;
pub use target::Target;
#[doc(hidden)]
pub use target::Test;
pub use timeouts::{VERBATIM, relax_timeouts};
pub use wait::{WAIT_TIMEOUT, block_on, eventually, eventually_async};
