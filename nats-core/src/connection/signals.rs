//! A connection's response to changes in the server: a reload, or a new INFO.

use super::{Connection, Flags, Phase};
use crate::output::{Outbox, Signals};
use crate::router::Progress;
use crate::state::ServerState;
use crate::types::{CloseReason, Time};

impl Connection {
    /// Acts on the signals from the connection's queue.
    ///
    /// Afterwards [`poll_timeout`](Self::poll_timeout) may be earlier, and paused input may be
    /// ready to continue: see [`wants_input`](Self::wants_input).
    pub fn handle_signals(
        &mut self,
        signals: Signals,
        state: &mut ServerState,
        out: &mut Outbox,
        now: Time,
    ) {
        if signals.contains(Signals::RELOADED) {
            self.handle_reload(state, out, now);
        }
        if signals.contains(Signals::WRITE_RETRIED) {
            self.report_write_retry(&mut state.router, out);
        }
        if signals.contains(Signals::INFO_CHANGED) {
            self.send_info_update(state, out, now);
        }
    }

    fn handle_reload(&mut self, state: &mut ServerState, out: &mut Outbox, now: Time) {
        if self.link.is_some() {
            return self.send_info_update(state, out, now);
        }
        if self.phase != Phase::Open {
            return;
        }
        let router = &state.router;
        let count = router.peer(self.id).subscription_count();
        if router.max_subscriptions(self.id).is_some_and(|max| count > max) {
            let reason = CloseReason::MaxSubscriptionsExceeded;
            self.fail(router, out, reason, format_args!("{reason}"));
        }
        router.finish_call(self.id, out, now);
    }

    /// Sends INFO again, if the other end accepts asynchronous INFO updates.
    fn send_info_update(&mut self, state: &mut ServerState, out: &mut Outbox, now: Time) {
        if matches!(self.phase, Phase::LinkHandshake { .. } | Phase::LinkOpen) {
            self.call_protocol(state, out, now, |protocol, cx| protocol.handle_change(cx));
            // New permissions change the interest. `handle_input` sends the later slices.
            if self.phase == Phase::LinkOpen
                && state.router.continue_interest_sync(self.id, out) == Progress::Unfinished
            {
                self.postpone_input(&[]);
            }
            state.router.finish_call(self.id, out, now);
        } else if self.flags.contains(Flags::ACCEPTS_INFO | Flags::FIRST_PONG_SENT) {
            self.send_info(self.info(state), out);
        }
    }
}
