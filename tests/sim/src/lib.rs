//! A deterministic simulator: the real driver on a [`Runtime`](nats_runtime_common::Runtime) with
//! virtual time and an in-memory network.
//!
//! One seed decides which task runs next, how the network behaves, and the servers' entropy, so a
//! failed run can be repeated exactly. A scenario must take its own randomness from [`Sim::rng`]
//! too.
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
mod client;
mod clock;
mod executor;
mod net;
mod node;
mod seeds;
mod sim;

pub use client::{Client, Frame, Message};
pub use nats_runtime_common::{Options, Server};
pub use net::{Conditions, Stream};
pub use node::Node;
pub use seeds::{Failure, each_seed, run};
pub use sim::{Sim, Trace};
