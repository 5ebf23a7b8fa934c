//! Which streams and consumers have work to do, now or later.

use alloc::collections::{BTreeSet, VecDeque};

use super::address::Address;
use crate::types::Time;

#[derive(Debug, Default)]
pub(super) struct Agenda {
    ready: VecDeque<Address>,
    timers: BTreeSet<(Time, Address)>,
    /// Consumers whose time has come, and that wait for the end of the step.
    deferred: VecDeque<Address>,
}

impl Agenda {
    /// Makes the streams whose time has come ready.
    ///
    /// Consumers first hear what their clients have sent meanwhile, or a slow disk would make acks
    /// that came in time look late.
    pub(super) fn advance(&mut self, now: Time) {
        while let Some(&(_, address)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            match address {
                Address(_, None) => self.ready.push_back(address),
                Address(_, Some(_)) => self.deferred.push_back(address),
            }
        }
    }

    /// Makes those consumers ready.
    pub(super) fn release_deferred(&mut self) {
        self.ready.append(&mut self.deferred);
    }

    /// The next to run. It may be gone by now.
    pub(super) fn pop_ready(&mut self) -> Option<Address> {
        self.ready.pop_front()
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        let ready = self.ready.front().map(|_| Time::UNIX_EPOCH);
        ready.or(self.timers.first().map(|&(due, _)| due))
    }
}

/// One stream's or consumer's place in the [`Agenda`].
#[derive(Debug)]
pub(super) struct Alarm {
    address: Address,
    is_ready: bool,
    due: Option<Time>,
}

impl Alarm {
    pub(super) fn new(address: Address) -> Self {
        Self { address, is_ready: false, due: None }
    }

    /// Asks to run before this step ends.
    #[inline]
    pub(super) fn wake(&mut self, agenda: &mut Agenda) {
        if !self.is_ready {
            self.is_ready = true;
            agenda.ready.push_back(self.address);
        }
    }

    /// Ends a run, and says when the next is due. A `due` that has passed means the next step.
    pub(super) fn rest_until(&mut self, due: Option<Time>, agenda: &mut Agenda) {
        self.is_ready = false;
        if let Some(old) = self.due {
            agenda.timers.remove(&(old, self.address));
        }
        self.due = due;
        agenda.timers.extend(due.map(|due| (due, self.address)));
    }
}

/// The earliest of some deadlines.
pub(super) fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    deadlines.into_iter().flatten().min()
}
