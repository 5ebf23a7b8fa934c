//! Decides when a consumer is deleted for exceeding its `inactive_threshold`.

use core::time::Duration;

use super::{Consumer, Mode};
use crate::jetstream::context::Context;
use crate::types::Time;

/// Added to a pull consumer's threshold, for a client that pulls at exactly that interval.
const PULL_GRACE: Duration = Duration::from_millis(100);

impl Consumer {
    pub(super) fn record_activity(&mut self, cx: &mut Context) {
        self.last_activity = cx.now;
        self.timer.wake(&mut cx.run_queue);
    }

    /// When the consumer is to be deleted, unless a client uses it first.
    pub(super) fn inactive_deadline(&mut self, cx: &mut Context) -> Option<Time> {
        let threshold = self.config().inactive_threshold.positive()?;
        match &mut self.mode {
            Mode::Push(push) if push.is_bound => None,
            Mode::Push(_) => {
                // The interest event for a new subscriber may not have arrived yet.
                if self.last_activity + threshold <= cx.now && self.has_subscriber(cx) {
                    self.last_activity = cx.now;
                }
                Some(self.last_activity + threshold)
            }
            Mode::Pull(pulls) => {
                if self.last_activity + threshold <= cx.now {
                    pulls.remove_without_interest(self.location.account, cx);
                }
                if !pulls.is_empty() {
                    self.last_activity = cx.now;
                }
                // A client may still be processing a pending message.
                let busy_until =
                    self.progress.deadlines().map_or(self.last_activity, |(_, last)| last);
                Some(self.last_activity.max(busy_until) + threshold + PULL_GRACE)
            }
        }
    }
}
