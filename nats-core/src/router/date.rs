//! Tracks changes of the system's clock.

use alloc::format;

use super::Router;
use crate::output::{Outbox, Signals};
use crate::types::{Date, Level, Time, WallClock};

impl Router {
    /// Records that the system's clock shows `date` at `now`, and signals the internal clients.
    /// Returns false if that is the expected date.
    pub(crate) fn set_date(&mut self, date: Time, out: &mut Outbox, now: Time) -> bool {
        let (expected, date) = (self.date(now), Date::from_unix_nanos(date.unix_nanos()));
        if date == expected {
            return false;
        }
        out.log(Level::Info, format!("The system's date has changed from {expected} to {date}"));
        self.clock = WallClock::from_date(date, now);
        self.internal_clients.iter().for_each(|&id| out.signal(id, Signals::DATE_CHANGED));
        true
    }

    /// The date that the server expects the system's clock to show at `now`.
    pub fn expected_date(&self, now: Time) -> Time {
        self.date(now).into()
    }

    pub(crate) fn clock(&self) -> WallClock {
        self.clock
    }

    pub(crate) fn date(&self, time: Time) -> Date {
        self.clock.date(time)
    }
}
