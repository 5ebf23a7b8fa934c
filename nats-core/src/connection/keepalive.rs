use crate::Time;
use crate::config::Options;

/// Decides when a silent client is sent a PING, and when it is given up.
#[derive(Debug)]
pub(super) struct Keepalive {
    /// When the client was last heard, or last sent a PING.
    quiet_since: Time,
    unanswered: u32,
    /// WebSocket clients may have an interval of their own.
    websocket: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Ping,
    Stale,
}

impl Keepalive {
    pub(super) fn new(websocket: bool, now: Time) -> Self {
        Self { quiet_since: now, unanswered: 0, websocket }
    }

    /// Any input shows that the client is alive.
    pub(super) fn handle_input(&mut self, now: Time) {
        self.quiet_since = now;
        self.unanswered = 0;
    }

    pub(super) fn deadline(&self, options: &Options) -> Time {
        let websocket = options.websocket.as_ref().filter(|_| self.websocket);
        self.quiet_since
            + websocket.and_then(|ws| ws.ping_interval).unwrap_or(options.ping_interval)
    }

    pub(super) fn handle_timeout(&mut self, options: &Options, now: Time) -> Option<Verdict> {
        if now < self.deadline(options) {
            return None;
        }
        if self.unanswered >= options.ping_max {
            return Some(Verdict::Stale);
        }
        self.unanswered += 1;
        self.quiet_since = now;
        Some(Verdict::Ping)
    }
}
