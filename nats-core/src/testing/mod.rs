//! Tools for testing a NATS client: a real server with no socket and no clock ([`TestServer`]),
//! several that are joined ([`TestNetwork`]), and [`proptest`] strategies for protocol data. Needs
//! the feature `testing`.
//!
//! ```
//! use std::time::Duration;
//! use nats_core::testing::TestServer;
//!
//! let mut server = TestServer::default();
//! let client = server.connect();
//! assert!(server.receive(client).starts_with(b"INFO {"));
//!
//! server.send(client, b"CONNECT {\"verbose\":false}\r\n");
//! server.advance(Duration::from_secs(3600));
//! assert_eq!(server.receive(client), b"PING\r\nPING\r\n-ERR 'Stale Connection'\r\n");
//! assert!(!server.is_open(client));
//! ```

mod network;
mod server;
pub mod strategy;
#[cfg(all(test, feature = "replication"))]
mod tests;

pub use network::TestNetwork;
pub use server::TestServer;

pub use crate::store::TestDisk;
