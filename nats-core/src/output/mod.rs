//! The core's output: frames batched per destination, outbound queues, signals and events.

mod batch;
mod fast_target;
mod inbound;
mod outbound;
mod outbox;
mod pool;
mod signals;
mod unsent;

pub use batch::Batch;
pub(crate) use batch::{Frame, SHARE_FROM};
pub(crate) use fast_target::Lane;
pub use inbound::{Inbound, InboundIter};
pub(crate) use inbound::{encode_account, encode_interest, encode_message};
pub use outbound::{MAX_PAUSE, Outbound, Write, WriteOutcome};
pub use outbox::Outbox;
pub use pool::BufferPool;
pub use signals::Signals;
pub use unsent::{Culprits, Unsent};
