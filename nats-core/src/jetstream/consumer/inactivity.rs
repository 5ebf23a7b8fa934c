//! When a consumer that nobody uses is deleted.

use core::time::Duration;

use super::{Consumer, Mode};
use crate::jetstream::context::Context;
use crate::types::Time;

/// A pull consumer outlives its threshold by this much, for a client that pulls just that often.
const PULL_GRACE: Duration = Duration::from_millis(100);

impl Consumer {
    pub(super) fn note_use(&mut self, cx: &mut Context) {
        self.last_use = cx.now;
        self.alarm.wake(&mut cx.agenda);
    }

    /// When it is to be deleted, unless a client turns up before.
    pub(super) fn abandoned_at(&mut self, cx: &mut Context) -> Option<Time> {
        let threshold = self.config().inactive_threshold.positive()?;
        match &mut self.mode {
            Mode::Push(push) if push.is_bound => None,
            Mode::Push(_) => {
                // Word of a subscriber may still be on its way.
                if self.last_use + threshold <= cx.now && self.has_listener(cx) {
                    self.last_use = cx.now;
                }
                Some(self.last_use + threshold)
            }
            Mode::Pull(pulls) => {
                if self.last_use + threshold <= cx.now {
                    pulls.drop_unheard(self.home.account, cx);
                }
                if !pulls.is_empty() {
                    self.last_use = cx.now;
                }
                // A client may still be at work on a message.
                let busy_until = self.progress.deadlines().map_or(self.last_use, |(_, last)| last);
                Some(self.last_use.max(busy_until) + threshold + PULL_GRACE)
            }
        }
    }
}
