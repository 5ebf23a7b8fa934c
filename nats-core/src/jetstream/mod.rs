//! JetStream: streams and consumers, on top of a store.
//!
//! [`JetStream`] is a service of the router. It works in steps, and each step is a function of the
//! notices that it is given, the time, and the answers of the router:
//!
//! - `request` answers the JSON API, whose types are in `api`.
//! - `stream` takes messages in, keeps them within limits, and owns its consumers.
//! - `consumer` sends them out, and tracks what is acknowledged.
//! - `backup` sends a whole stream to a client, or takes one from it.
//! - `store` keeps all of that. What a step wants sent is held back until the store has committed.

mod account;
mod address;
mod agenda;
mod api;
mod backup;
mod caller;
mod consumer;
mod context;
#[cfg(test)]
mod crash_tests;
#[cfg(test)]
mod dedupe_tests;
mod dispatch;
#[cfg(test)]
mod feed_tests;
mod header;
mod machine;
mod post;
mod refusals;
mod report;
mod request;
mod roster;
mod stream;

pub use context::{Capacity, RouterAccess};
pub use machine::{JetStream, OpenError};
