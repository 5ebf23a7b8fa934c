//! The log line about a client that did not keep up.

use alloc::format;

use super::Connection;
use crate::output::{Culprits, Outbox};
use crate::router::Router;
use crate::types::{CloseReason, Level};

impl Connection {
    /// Logs that the connection was cut off for `reason`, and what had filled its queue.
    ///
    /// It is due before [`close`](Self::close), if
    /// [`Outbound::take_unsent`](crate::parts::Outbound::take_unsent) gives something.
    pub fn log_cut_off(
        &self,
        router: &Router,
        reason: CloseReason,
        culprits: &Culprits,
        out: &mut Outbox,
    ) {
        let options = router.options();
        let limit = match reason {
            CloseReason::SlowConsumerPendingBytes => {
                format!("MaxPending of {} Exceeded", options.max_pending)
            }
            _ => format!("WriteDeadline of {:?} exceeded", self.write_deadline(router)),
        };
        let text = format_args!("Slow Consumer Detected: {limit}{culprits}");
        router.log(out, Level::Info, self.id, text);
    }
}
