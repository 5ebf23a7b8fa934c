//! Following the system's date when its clock is set.

use alloc::format;
use alloc::vec::Vec;

use super::Router;
use crate::output::Outbox;
use crate::types::{Date, Level, Time, WallClock};
use crate::{ConnectionId, internal};

impl Router {
    /// Notes that the system's clock shows `date` at `now`.
    ///
    /// Returns the connections whose credentials expire, since their
    /// [`poll_timeout`](crate::parts::Connection::poll_timeout) has moved.
    pub fn set_date(&mut self, date: Time, out: &mut Outbox, now: Time) -> Vec<ConnectionId> {
        let (expected, date) = (self.date(now), Date::from_unix_nanos(date.unix_nanos()));
        if date == expected {
            return Vec::new();
        }
        out.log(Level::Info, format!("The system's date has changed from {expected} to {date}"));
        self.clock = WallClock::showing(date, now);
        self.review_activations();
        self.services.iter().for_each(|&id| internal::wake(id, out));
        let expiring = self.clients().chain(self.links()).filter(|peer| peer.expiry().is_some());
        expiring.map(|peer| peer.id).collect()
    }

    /// The date that the server takes the system's clock to show at `now`.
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
