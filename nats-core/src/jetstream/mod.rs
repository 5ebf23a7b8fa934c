//! JetStream: streams and consumers, on top of a store.
//!
//! [`JetStream`] is an internal client of the router. It works in steps. Each step is a function of
//! its inbound messages and events, the time, and the router's state. A step has a budget and never
//! blocks. Output that confirms or shows a change is held back until the store has committed it.
//!
//! The submodules form layers, which `docs/architecture.md` lists.

mod account;
mod api;
mod backup;
mod budget;
mod cluster;
mod consumer;
mod context;
mod dispatch;
mod go_store;
mod header;
mod held_output;
mod id_journal;
mod import;
mod inbox;
mod keys;
mod lifecycle;
mod limit_log;
mod machine;
mod open;
mod output;
mod placement;
mod replication;
mod request;
mod run_queue;
mod stream;
#[cfg(test)]
mod tests;
mod turns;
mod view;

pub(crate) use api::{
    ApiStats, ClusterInfo, SourceInfo, Storage, StreamConfig, StreamInfo, StreamState, Timestamp,
    Usage,
};
pub(crate) use cluster::ClusterView;
pub use context::{Capacity, RouterView};
pub use inbox::FlowChange;
pub use machine::JetStream;
pub use open::{OpenError, OpenStore};
pub(crate) use view::{AccountView, JetStreamView, NameRange};
