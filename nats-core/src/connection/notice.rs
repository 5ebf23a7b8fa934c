//! What a connection does when the server changes around it.

use super::{CloseReason, Connection, Flags, Phase};
use crate::output::Outbox;
use crate::router::Router;
use crate::types::Time;

impl Connection {
    /// Holds the connection to the settings of a [`Router::reload`]. Its
    /// [`poll_timeout`](Self::poll_timeout) may be earlier afterwards.
    pub fn handle_reload(&mut self, router: &mut Router, out: &mut Outbox, now: Time) {
        if self.link.is_some() {
            return self.announce(router, out, now);
        }
        if self.phase != Phase::Open {
            return;
        }
        let held = router.peer(self.id).subscription_count();
        if router.max_subscriptions(self.id).is_some_and(|max| held > max) {
            let reason = CloseReason::MaxSubscriptionsExceeded;
            self.fail(router, out, reason, format_args!("{reason}"));
        }
        router.settle(self.id, out, now);
    }

    /// Sends INFO again, if the other end is able to take one unasked.
    pub fn announce(&mut self, router: &mut Router, out: &mut Outbox, now: Time) {
        if matches!(self.phase, Phase::Linking { .. } | Phase::Relaying) {
            self.consult(router, out, now, |protocol, call| protocol.handle_change(call));
            router.settle(self.id, out, now);
        } else if self.flags.contains(Flags::ACCEPTS_INFO | Flags::FIRST_PONG_SENT) {
            self.send_info(self.info(router), out);
        }
    }
}
