//! The log line about a client that did not keep up.

use alloc::format;

use super::Connection;
use crate::output::{Outbox, TopSubjects};
use crate::router::Router;
use crate::types::{CloseReason, Level};

impl Connection {
    /// Logs that the connection was cut off for `reason`, and what had filled its queue.
    ///
    /// It is due before [`close`](Self::close), if
    /// [`Outbound::take_dropped_frames`](crate::parts::Outbound::take_dropped_frames)
    /// gives something.
    pub fn log_cut_off(
        &self,
        router: &Router,
        reason: CloseReason,
        top_subjects: &TopSubjects,
        out: &mut Outbox,
    ) {
        let options = router.options();
        let limit = match reason {
            CloseReason::SlowConsumerPendingBytes => {
                format!("MaxPending of {} Exceeded", options.max_pending)
            }
            _ => format!("WriteDeadline of {:?} exceeded", self.write_deadline(router)),
        };
        let text = format_args!("Slow Consumer Detected: {limit}{top_subjects}");
        router.log(out, Level::Info, self.id, text);
    }
}
