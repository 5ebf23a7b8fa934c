//! A deterministic simulator: the real driver on a [`Runtime`](nats_runtime_common::Runtime) with
//! virtual time, an in-memory network, and a disk for each node.
//!
//! One seed decides which task runs next, how the network and the disks behave, and the servers'
//! entropy, so a failed run can be repeated exactly. A scenario must take its own randomness from
//! [`Sim::rng`] too.
//!
//! ```
//! use natsd_sim::{Client, Options, Sim};
//!
//! natsd_sim::each_seed(|sim: Sim| async move {
//!     let server = sim.node().serve(Options::default());
//!     let mut client = Client::connect(&sim.node(), server.address()).await;
//!     client.send("SUB greet 1\r\nPUB greet 2\r\nhi\r\n").await;
//!     assert_eq!(client.message().await.payload, b"hi");
//! });
//! ```

pub mod accounts;
mod blocking;
mod client;
mod clock;
mod disk;
mod executor;
pub mod gateways;
pub mod jetstream;
mod logger;
mod machine;
mod names;
mod net;
mod node;
mod process;
pub mod replication;
mod seeds;
mod sim;
mod totals;

pub use client::{Client, Frame, Message};
pub use disk::{DiskConditions, DiskCopy, DiskStats, NodeDisk};
pub use nats_runtime_common::{Options, Server};
pub use net::{Conditions, Stream};
pub use node::Node;
pub use seeds::{Failure, check_seeds, each_seed, run, seeds, seeds_or};
pub use sim::{Sim, Trace};
pub use totals::Totals;
