use std::task::{Context, Poll, ready};

use nats_core::Time;

use crate::runtime::BoxFuture;
use crate::shared::Shared;

/// One timer for all of a connection's deadlines.
///
/// Deadlines move later with every read, so the timer is set again only for an earlier one, and
/// otherwise rings early.
#[derive(Default)]
pub(super) struct Alarm(Option<(Time, BoxFuture<()>)>);

impl Alarm {
    /// Ready at `deadline` or before.
    pub(super) fn poll(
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
