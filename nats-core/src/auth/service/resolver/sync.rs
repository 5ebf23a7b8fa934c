//! Synchronises account JWTs between the full resolvers of linked servers.
//!
//! Each server periodically publishes a digest of its JWTs. One other server receives the digest.
//! If its own digest differs, it responds with all its JWTs, one `KEY|JWT` per message. An empty
//! message ends the response.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use core::time::Duration;

use crate::auth::operator::{Operators, VerifiedAccount};
use crate::auth::service::{StepContext, new_inbox};
use crate::config::FullResolver;
use crate::protocol::Message;
use crate::types::{Level, Time};

pub(super) const SUBJECT: &str = "$SYS.REQ.CLAIMS.PACK";

const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);

/// The delay of the first request after a link opens, which gives the remote server time to send
/// its subscriptions. The delay then doubles up to the interval.
const INITIAL_DELAY: Duration = Duration::from_millis(250);

/// The maximum number of received JWTs that wait for verification. Further JWTs are dropped, and
/// arrive again in the next round.
const MAX_RECEIVED_JWTS: usize = 1 << 14;

pub(super) struct ResolverSync {
    inbox: String,
    interval: Duration,
    delay: Duration,
    next_round: Time,
    /// By account key, the JWTs from other servers that differ from the local ones.
    received_jwts: BTreeMap<String, String>,
}

impl ResolverSync {
    /// Subscribes to the responses with `tag`.
    pub(super) fn new(
        settings: &FullResolver,
        tag: u64,
        step: &mut StepContext<'_>,
    ) -> Option<Self> {
        let (inbox, _) = new_inbox(&mut step.auth.entropy);
        step.send_queue.subscribe(step.cx.router.system_account()?, inbox.as_bytes(), None, tag);
        let interval = settings.interval.unwrap_or(DEFAULT_INTERVAL);
        let next_round = step.cx.now + interval;
        Some(Self { inbox, interval, delay: interval, next_round, received_jwts: BTreeMap::new() })
    }

    /// Brings the next rounds forward, since either end of the new link may have missed updates.
    pub(super) fn handle_link_opened(&mut self, now: Time) {
        self.delay = INITIAL_DELAY;
        self.next_round = self.next_round.min(now + self.delay);
    }

    /// Publishes the digest if a round is due. Returns the time of the next round.
    pub(super) fn advance(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        if self.next_round <= step.cx.now {
            self.delay = self.delay.saturating_mul(2).min(self.interval);
            self.next_round = step.cx.now + self.delay;
            let digest = step.auth.operators.as_ref()?.digest();
            let request = Message::new(SUBJECT.as_bytes(), &digest);
            step.send_queue.publish(
                step.cx.router.system_account()?,
                request.with_reply(self.inbox.as_bytes()),
            );
        }
        Some(self.next_round)
    }

    pub(super) fn handle_response(&mut self, lines: &str, operators: &Operators) {
        for (key, jwt) in lines.lines().filter_map(|line| line.trim().split_once('|')) {
            let is_known = operators.accounts.get(key).is_some_and(|local| local.jwt == jwt);
            if !is_known && self.received_jwts.len() < MAX_RECEIVED_JWTS {
                self.received_jwts.insert(key.into(), jwt.into());
            }
        }
    }

    /// Discards the received JWT of a deleted account, which would otherwise restore the account.
    pub(super) fn discard(&mut self, key: &str) {
        self.received_jwts.remove(key);
    }

    pub(super) fn has_received_jwts(&self) -> bool {
        !self.received_jwts.is_empty()
    }

    /// Removes one received JWT. Returns it if it is valid, and newer than the local JWT.
    pub(super) fn take_newer_jwt(&mut self, step: &mut StepContext<'_>) -> Option<VerifiedAccount> {
        let (key, jwt) = self.received_jwts.pop_first()?;
        let operators = step.auth.operators.as_ref()?;
        let log_error = |error| {
            let line =
                format!("Account [{}] of another server not valid: {error}", key.escape_debug());
            step.cx.out.log(Level::Warn, line);
        };
        let received = operators.verify(&jwt, Some(&key)).map_err(log_error).ok()?;
        let local = operators.accounts.get(&key);
        if local.is_some_and(|local| {
            local.claims.issued_at == received.claims.issued_at && local.jwt != jwt
        }) {
            let line =
                format!("Account [{key}] has two JWTs of one second: push the right one again");
            step.cx.out.log(Level::Warn, line);
        }
        local
            .is_none_or(|local| local.claims.issued_at < received.claims.issued_at)
            .then_some(received)
    }
}
