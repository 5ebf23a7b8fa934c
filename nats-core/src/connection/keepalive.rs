use core::time::Duration;

use super::Connection;
use crate::cluster::protocol_of;
use crate::router::Router;
use crate::transport::TransportKind;
use crate::types::{Kind, Time};

/// Decides when an idle connection is sent a PING, and when it is closed as stale.
#[derive(Debug)]
pub(super) struct Keepalive {
    /// The time of the last input from the connection, or of the last PING sent to it.
    idle_since: Time,
    unanswered: u32,
}

/// How long a connection may be idle before a PING, and how many PINGs it may leave unanswered.
#[derive(Debug, Clone, Copy)]
pub(super) struct PingSettings {
    interval: Duration,
    max: u32,
}

impl Connection {
    /// Whether the round-trip time, which only a PING measures, must stay current. The level of
    /// compression follows it.
    pub(super) fn pings_while_busy(&self) -> bool {
        self.is_compressed
            || self.link.is_some_and(|(kind, _)| Kind::Link(kind).rules().pings_while_busy)
    }

    pub(super) fn ping_settings(&self, router: &Router) -> PingSettings {
        let options = router.options();
        if let Some((kind, _)) = self.link {
            let timeouts = protocol_of(kind).timeouts(options);
            return PingSettings { interval: timeouts.ping_interval, max: timeouts.ping_max };
        }
        let websocket_interval =
            options.websocket.as_ref().and_then(|websocket| websocket.ping_interval);
        let websocket_interval = websocket_interval
            .filter(|_| router.peer(self.id).transport_kind() == TransportKind::WebSocket);
        PingSettings {
            interval: websocket_interval.unwrap_or(options.ping_interval),
            max: options.ping_max,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum PingAction {
    Ping,
    Stale,
}

impl Keepalive {
    pub(super) fn new(now: Time) -> Self {
        Self { idle_since: now, unanswered: 0 }
    }

    /// Records input, which shows that the connection is alive. With a time, the next PING is
    /// postponed too.
    pub(super) fn handle_input(&mut self, now: Option<Time>) {
        self.idle_since = now.unwrap_or(self.idle_since);
        self.unanswered = 0;
    }

    pub(super) fn deadline(&self, ping_settings: PingSettings) -> Time {
        self.idle_since + ping_settings.interval
    }

    pub(super) fn handle_timeout(
        &mut self,
        ping_settings: PingSettings,
        now: Time,
    ) -> Option<PingAction> {
        if now < self.deadline(ping_settings) {
            return None;
        }
        if self.unanswered >= ping_settings.max {
            return Some(PingAction::Stale);
        }
        self.unanswered += 1;
        self.idle_since = now;
        Some(PingAction::Ping)
    }
}
