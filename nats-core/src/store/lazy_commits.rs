//! Spaces out the commits that no output waits for, such as those of deliveries and plain acks.
//! Each commit wakes a thread, which costs more than a step that only delivers.

use core::time::Duration;

use crate::types::Time;

const INTERVAL: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(super) struct LazyCommits {
    now: Time,
    /// The time before which no such commit starts.
    next: Option<Time>,
}

impl LazyCommits {
    pub(super) const fn new() -> Self {
        Self { now: Time::UNIX_EPOCH, next: None }
    }

    pub(super) fn advance(&mut self, now: Time) {
        self.now = now;
        self.next.take_if(|next| *next <= now);
    }

    pub(super) fn is_due(&self) -> bool {
        self.next.is_none()
    }

    /// Records the start of any commit.
    pub(super) fn start_commit(&mut self) {
        self.next = Some(self.now + INTERVAL);
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.next
    }
}
