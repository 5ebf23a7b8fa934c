//! Virtual time, counted from the start of the run.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;

#[derive(Debug, Clone, Default)]
pub(crate) struct Clock(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    now: Duration,
    timers: BTreeMap<TimerId, Waker>,
    timers_made: u64,
}

/// A timer's deadline, and a serial number that distinguishes timers with the same deadline.
type TimerId = (Duration, u64);

impl Clock {
    pub(crate) fn now(&self) -> Duration {
        self.0.lock().now
    }

    pub(crate) fn sleep_until(&self, due: Duration) -> Sleep {
        Sleep { clock: self.clone(), id: self.0.lock().new_timer(due) }
    }

    pub(crate) fn wake_at(&self, due: Duration, waker: Waker) {
        let mut state = self.0.lock();
        let id = state.new_timer(due);
        state.timers.insert(id, waker);
    }

    /// When the next timer is due.
    pub(crate) fn next_timer(&self) -> Option<Duration> {
        self.0.lock().timers.first_key_value().map(|((due, _), _)| *due)
    }

    /// Advances the clock to `time`, never backwards, and fires the timers that are due.
    pub(crate) fn advance_to(&self, time: Duration) {
        let state = &mut *self.0.lock();
        state.now = state.now.max(time);
        while let Some(timer) = state.timers.first_entry().filter(|it| it.key().0 <= state.now) {
            timer.remove().wake();
        }
    }

    pub(crate) fn clear(&self) {
        self.0.lock().timers.clear();
    }
}

impl State {
    fn new_timer(&mut self, due: Duration) -> TimerId {
        self.timers_made += 1;
        (due, self.timers_made)
    }
}

pub(crate) struct Sleep {
    clock: Clock,
    id: TimerId,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.clock.0.lock();
        if self.id.0 <= state.now {
            return Poll::Ready(());
        }
        state.timers.insert(self.id, cx.waker().clone());
        Poll::Pending
    }
}

/// Cancels the timer. A leftover timer would cause a spurious wake-up, which could hide a lost one.
impl Drop for Sleep {
    fn drop(&mut self) {
        self.clock.0.lock().timers.remove(&self.id);
    }
}
