//! The core's output: frames batched per destination, outbound queues, signals and events.

mod batch;
mod compressor;
mod dropped_frames;
mod eviction;
mod fast_target;
mod frames;
mod inbound;
mod outbound;
mod outbox;
mod pending_total;
mod pool;
mod signals;
#[cfg(test)]
mod tests;
mod write;

pub use batch::Batch;
pub(crate) use batch::{Frame, MIN_SHARED_PAYLOAD};
pub(crate) use compressor::{Encoding, Layering};
pub use dropped_frames::{DroppedFrames, TopSubjects};
pub use eviction::Backlog;
pub(crate) use fast_target::FastTarget;
pub use inbound::{Inbound, InboundIter, TraceId};
pub(crate) use inbound::{encode_account, encode_interest, encode_message};
pub use outbound::{MAX_PAUSE, Outbound, WriteOutcome};
pub use outbox::Outbox;
pub use pending_total::PendingTotal;
pub use pool::BufferPool;
pub use signals::Signals;
pub use write::Write;
