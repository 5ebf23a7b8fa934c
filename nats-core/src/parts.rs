//! The state machines that make up a server, exported only for `nats-runtime-common`.
//!
//! **This is not a public API.** Anything here may change in any release, so the natsd crates
//! require each other's exact version.
//!
//! The driver shares one [`ServerState`] behind a read-write lock. For each socket it keeps a
//! [`Connection`], which only that socket's task uses, and an [`Outbound`] queue, to which any
//! publisher may add. Each thread has one [`Outbox`], which collects the output of every call. The
//! sequences of calls are in [`steps`].
//!
//! Clients rely on `PING` and `PONG` being a barrier in order to drain. Two rules ensure that:
//! batches move from the outbox to their queues before the lock is released, and they move in the
//! order of [`Outbox::poll_batch`]. Sockets are written after the lock is released, so that no
//! system call delays a `SUB`.

pub use crate::auth::{CredsError, go_name_text};
pub use crate::cluster::{ClusterActions, Dial, ReadinessCheck};
pub use crate::config::ocsp::checks_ocsp_peers;
pub use crate::config::origin::check_origin;
pub use crate::config::reload::Reload;
pub use crate::connection::Connection;
pub use crate::events::{EventCertificate, OcspEvent};
pub use crate::internal::{Inbound, InboundIter, InternalClient, SendQueue, TraceId};
#[cfg(feature = "jetstream")]
pub use crate::jetstream::{Capacity, FlowChange, JetStream, OpenError, OpenStore, RouterView};
#[cfg(feature = "jetstream")]
pub use crate::monitor::JetStreamReportBuilder;
pub use crate::monitor::{
    CertExpiry, ClusterHealth, Metric, MetricKind, OcspCacheStats, Query, QueryError, Report,
    ReportBuilder, RuntimeStats,
};
pub use crate::output::{
    Backlog, Batch, BufferPool, DroppedFrames, MAX_PAUSE, Outbound, Outbox, PendingTotal, Signals,
    TopSubjects, Write, WriteOutcome,
};
pub use crate::router::{
    Access, InputStatus, LameDuck, Progress, Router, WORK_BUDGET, set_thread_yield,
};
pub use crate::state::{PreparedReload, ServerState};
#[cfg(feature = "jetstream")]
pub use crate::store::{CommitId, FolderEntry, StoreJob, StoreOutcome, Subfolders};
pub use crate::system::{Responder, SystemJob, SystemRequest};
pub use crate::transport::{
    Certificate, Cookies, NameAttribute, PinList, TlsSession, Transport, TransportKind,
};
pub use crate::types::{AccountId, LinkKind, index_of};

/// The sequences of calls that every driver makes.
pub mod steps {
    pub use crate::steps::*;
}

/// The S2 compression format.
pub mod s2 {
    pub use crate::s2::*;
}
