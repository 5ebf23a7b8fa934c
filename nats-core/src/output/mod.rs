//! What leaves the core: frames gathered per destination, the queues they wait in, and events.

mod batch;
mod outbound;
mod outbox;
mod pool;
mod unsent;

pub use batch::Batch;
pub(crate) use batch::{Frame, SHARE_FROM};
pub use outbound::{MAX_PAUSE, Outbound, Write, WriteOutcome};
pub use outbox::Outbox;
pub use pool::BufferPool;
pub use unsent::{Culprits, Unsent};
