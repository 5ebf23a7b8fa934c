//! JetStream: streams and consumers, on top of a store.
//!
//! [`JetStream`] is an internal client of the router. It works in steps. Each step is a function of
//! its inbound messages and events, the time, and the router's state. A step's output is held back
//! until the store has committed.
//!
//! The submodules form layers, which `docs/architecture.md` lists.

mod account;
mod api;
mod backup;
mod consumer;
mod context;
mod dispatch;
mod hash;
mod header;
mod id_journal;
mod keys;
mod lifecycle;
mod limit_log;
mod machine;
mod output;
mod request;
mod run_queue;
mod stream;
#[cfg(test)]
mod tests;
mod view;

pub(crate) use api::{
    ApiStats, ClusterInfo, ConsumerInfo, SourceInfo, Storage, StreamConfig, StreamInfo,
    StreamState, Timestamp, Usage,
};
pub use context::{Capacity, RouterView};
pub use machine::{JetStream, OpenError};
pub(crate) use view::{AccountView, JetStreamView, StreamView};
