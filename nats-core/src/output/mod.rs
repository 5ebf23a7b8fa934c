//! The core's output: frames batched per destination, outbound queues, signals and events.

mod batch;
mod dropped_frames;
mod fast_target;
mod inbound;
mod outbound;
mod outbox;
mod pool;
mod signals;

pub use batch::Batch;
pub(crate) use batch::{Frame, MIN_SHARED_PAYLOAD};
pub use dropped_frames::{DroppedFrames, TopSubjects};
pub(crate) use fast_target::FastTarget;
pub use inbound::{Inbound, InboundIter};
pub(crate) use inbound::{encode_account, encode_interest, encode_message};
pub use outbound::{MAX_PAUSE, Outbound, Write, WriteOutcome};
pub use outbox::Outbox;
pub use pool::BufferPool;
pub use signals::Signals;
