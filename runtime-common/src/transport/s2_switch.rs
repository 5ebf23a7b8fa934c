//! Controls the S2 layer below a leaf connection's WebSocket frames.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nats_core::parts::s2::Level;
use parking_lot::Mutex;

/// Shared by that layer and the connection, which passes on what the core has negotiated.
#[derive(Default)]
pub(crate) struct S2Switch {
    /// `None` until compression starts, which it does in both directions at once.
    pub(crate) level: Mutex<Option<Level>>,
    /// The most bytes in a received chunk.
    pub(super) max_chunk: AtomicUsize,
}

impl S2Switch {
    pub(crate) fn set_max_chunk(&self, bytes: usize) {
        self.max_chunk.store(bytes, Relaxed);
    }
}
