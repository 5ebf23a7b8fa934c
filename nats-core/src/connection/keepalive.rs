use core::time::Duration;

use super::Connection;
use crate::cluster::protocol_of;
use crate::router::Router;
use crate::transport::TransportKind;
use crate::types::Time;

/// Decides when an idle connection is sent a PING, and when it is closed as stale.
#[derive(Debug)]
pub(super) struct Keepalive {
    /// The time of the last input from the connection, or of the last PING sent to it.
    quiet_since: Time,
    unanswered: u32,
}

/// How long a connection may be idle before a PING, and how many PINGs it may leave unanswered.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pings {
    interval: Duration,
    max: u32,
}

impl Connection {
    pub(super) fn pings(&self, router: &Router) -> Pings {
        let options = router.options();
        if let Some((kind, _)) = self.link {
            let terms = protocol_of(kind).terms(options);
            return Pings { interval: terms.ping_interval, max: terms.ping_max };
        }
        let own = options.websocket.as_ref().and_then(|websocket| websocket.ping_interval);
        let own = own.filter(|_| router.peer(self.id).transport_kind() == TransportKind::WebSocket);
        Pings { interval: own.unwrap_or(options.ping_interval), max: options.ping_max }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Ping,
    Stale,
}

impl Keepalive {
    pub(super) fn new(now: Time) -> Self {
        Self { quiet_since: now, unanswered: 0 }
    }

    /// Resets the timer, since any input shows that the connection is alive.
    pub(super) fn handle_input(&mut self, now: Time) {
        self.quiet_since = now;
        self.unanswered = 0;
    }

    pub(super) fn deadline(&self, pings: Pings) -> Time {
        self.quiet_since + pings.interval
    }

    pub(super) fn handle_timeout(&mut self, pings: Pings, now: Time) -> Option<Verdict> {
        if now < self.deadline(pings) {
            return None;
        }
        if self.unanswered >= pings.max {
            return Some(Verdict::Stale);
        }
        self.unanswered += 1;
        self.quiet_since = now;
        Some(Verdict::Ping)
    }
}
