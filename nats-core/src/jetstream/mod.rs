//! JetStream: streams and consumers, on top of a store.
//!
//! [`JetStream`] is an internal client of the router. It works in steps. Each step is a function of
//! its inbound messages and events, the time, and the router's state. A step's output is held back
//! until the store has committed.
//!
//! The submodules form layers. Each imports only from the rows above it, and has the inherent
//! `impl` blocks of its own types. The modules of the last row are all `impl JetStream`, and may
//! use each other.
//!
//! | Modules, in order | Job |
//! |---|---|
//! | `hash`, `header`, `id_journal` | Short hashes, header names, message ids on disk |
//! | `api`, `keys` | The JSON API's types and their validation; keys and subscription tags |
//! | `limit_log` | The rate limit on log lines about exceeded resource limits |
//! | `account`, `run_queue`, `output` | Usage per account; run queue and timers; a step's output |
//! | `context` | The state that all streams and consumers share |
//! | `consumer` | Delivers messages, and tracks acks |
//! | `stream` | Stores messages, enforces limits, and owns its consumers |
//! | `backup` | Snapshots and restores |
//! | `machine`, `lifecycle`, `request`, `dispatch`, `view` | [`JetStream`] itself |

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
