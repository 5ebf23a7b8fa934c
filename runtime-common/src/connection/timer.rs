use std::task::{Context, Poll, ready};

use nats_core::Time;

use crate::runtime::BoxFuture;
use crate::shared::Shared;

/// One timer for all of a connection's deadlines.
///
/// Deadlines move later with every read, so the timer is reset only for an earlier deadline, and
/// otherwise fires early.
#[derive(Default)]
pub(crate) struct DeadlineTimer(Option<(Time, BoxFuture<()>)>);

impl DeadlineTimer {
    /// Ready at `deadline` or before.
    pub(crate) fn poll(
        &mut self,
        shared: &Shared,
        deadline: Option<Time>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let Some(deadline) = deadline else {
            return Poll::Pending;
        };
        self.0.take_if(|(set_for, _)| deadline < *set_for);
        let (_, timer) = self.0.get_or_insert_with(|| (deadline, shared.sleep_until(deadline)));
        ready!(timer.as_mut().poll(cx));
        self.0 = None;
        Poll::Ready(())
    }
}
