//! The log line for a slow consumer.

use alloc::format;

use super::Connection;
use crate::output::{Outbox, TopSubjects};
use crate::router::Router;
use crate::types::{CloseReason, Level};

impl Connection {
    /// Logs and counts a connection that has missed its write deadline, and stays open.
    pub(super) fn report_write_retry(&self, router: &mut Router, out: &mut Outbox) {
        let (deadline, _) = self.write_deadline(router);
        let text = format_args!(
            "Slow Consumer Detected: WriteDeadline of {deadline:?} exceeded; retrying"
        );
        router.log(out, Level::Info, self.id, text);
        router.count_slow_consumer(self.id);
    }

    /// Logs that the connection is closed as a slow consumer, and the subjects that filled its
    /// queue.
    ///
    /// Call this before [`close`](Self::close), if
    /// [`Outbound::take_dropped_frames`](crate::output::Outbound::take_dropped_frames) returns any
    /// frames.
    pub fn log_slow_consumer(
        &self,
        router: &Router,
        reason: CloseReason,
        top_subjects: &TopSubjects,
        out: &mut Outbox,
    ) {
        let options = router.options();
        let limit = match (top_subjects.eviction, reason) {
            (Some(eviction), _) => format!(
                "MaxPendingTotal of {} Exceeded by all connections together; queued: {} bytes",
                eviction.limit, eviction.pending
            ),
            (None, CloseReason::SlowConsumerPendingBytes) => {
                format!("MaxPending of {} Exceeded", options.max_pending)
            }
            (None, _) => format!("WriteDeadline of {:?} exceeded", self.write_deadline(router).0),
        };
        let text = format_args!("Slow Consumer Detected: {limit}{top_subjects}");
        router.log(out, Level::Info, self.id, text);
    }
}
