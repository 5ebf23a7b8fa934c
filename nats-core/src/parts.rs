//! The machines that make up a server, for `nats-runtime-common` alone.
//!
//! **This is no API.** Anything here may change in any release, which is why the crates of natsd
//! require each other's exact version.
//!
//! The driver shares one [`ServerState`] behind a read-write lock. For each socket it keeps a
//! [`Connection`], which only that socket's task touches, and an [`Outbound`] queue, which any
//! publisher may fill. Each thread has one [`Outbox`], through which every call yields its output.
//!
//! Two rules keep `PING` and `PONG` a barrier, which clients rely on to drain: batches move from
//! the outbox to their queues before the borrow of the router ends, and in the order of
//! [`Outbox::poll_batch`]. Sockets are written afterwards, so that no system call holds up a `SUB`.

pub use crate::auth::{AuthService, CredsError};
pub use crate::cluster::{ClusterActions, Dial};
pub use crate::config::origin::check_origin;
pub use crate::config::reload::Reload;
pub use crate::connection::Connection;
pub use crate::internal::{Inbound, InboundIter, InternalClient, SendQueue};
#[cfg(feature = "jetstream")]
pub use crate::jetstream::{Capacity, JetStream, OpenError, RouterView};
pub use crate::monitor::{Expiries, Metric, MetricKind, Query, QueryError, Report, Survey, Vitals};
pub use crate::output::{
    Batch, BufferPool, DroppedFrames, MAX_PAUSE, Outbound, Outbox, Signals, TopSubjects, Write,
    WriteOutcome,
};
pub use crate::router::{Access, InputStatus, LameDuck, Router};
pub use crate::state::ServerState;
#[cfg(feature = "jetstream")]
pub use crate::store::{Disk, DiskError, FileName};
pub use crate::system::{Reply, System, SystemJob, SystemRequest};
pub use crate::transport::{
    Certificate, Cookies, NameAttribute, PinList, TlsSession, Transport, TransportKind,
};
pub use crate::types::{AccountId, LinkKind, index_of};
