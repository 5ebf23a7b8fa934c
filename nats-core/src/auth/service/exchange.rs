//! Synchronises account JWTs between the full resolvers of linked servers.
//!
//! Each server periodically publishes a digest of its JWTs. One other server receives the digest.
//! If its own digest differs, it responds with all its JWTs, one `KEY|JWT` per message. An empty
//! message ends the response.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::{Turn, new_inbox};
use crate::auth::operator::{Issued, Operators};
use crate::config::FullResolver;
use crate::protocol::Message;
use crate::types::{Level, Time};

pub(super) const SUBJECT: &str = "$SYS.REQ.CLAIMS.PACK";

const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);

/// The delay of the first request after a link opens, which gives the remote server time to send
/// its subscriptions. The delay then doubles up to the interval.
const FIRST_PAUSE: Duration = Duration::from_millis(250);

/// The maximum number of received JWTs that wait for verification. Further JWTs are dropped, and
/// arrive again in the next round.
const MAX_OFFERS: usize = 1 << 14;

pub(super) struct Exchange {
    inbox: String,
    interval: Duration,
    pause: Duration,
    next_round: Time,
    /// By account key, the JWTs from other servers that differ from the local ones.
    offers: BTreeMap<String, String>,
}

impl Exchange {
    /// Subscribes to the responses with `tag`.
    pub(super) fn new(settings: &FullResolver, tag: u64, turn: &mut Turn<'_>) -> Option<Self> {
        let (inbox, _) = new_inbox(&mut turn.auth.entropy);
        turn.mail.subscribe(turn.cx.router.system_account()?, inbox.as_bytes(), None, tag);
        let interval = settings.interval.unwrap_or(DEFAULT_INTERVAL);
        let next_round = turn.cx.now + interval;
        Some(Self { inbox, interval, pause: interval, next_round, offers: BTreeMap::new() })
    }

    /// Brings the next rounds forward, since either end of the new link may have missed updates.
    pub(super) fn handle_link(&mut self, now: Time) {
        self.pause = FIRST_PAUSE;
        self.next_round = self.next_round.min(now + self.pause);
    }

    /// Publishes the digest if a round is due. Returns the time of the next round.
    pub(super) fn advance(&mut self, turn: &mut Turn<'_>) -> Option<Time> {
        if self.next_round <= turn.cx.now {
            self.pause = self.pause.saturating_mul(2).min(self.interval);
            self.next_round = turn.cx.now + self.pause;
            let digest = turn.auth.operators.as_ref()?.digest();
            let request = Message::new(SUBJECT.as_bytes(), &digest);
            turn.mail.publish(
                turn.cx.router.system_account()?,
                request.with_reply(self.inbox.as_bytes()),
            );
        }
        Some(self.next_round)
    }

    pub(super) fn handle_answer(&mut self, lines: &str, operators: &Operators) {
        for (key, jwt) in lines.lines().filter_map(|line| line.trim().split_once('|')) {
            let is_known = operators.accounts.get(key).is_some_and(|own| own.jwt == jwt);
            if !is_known && self.offers.len() < MAX_OFFERS {
                self.offers.insert(key.into(), jwt.into());
            }
        }
    }

    /// Discards the received JWT of a deleted account, which would otherwise restore the account.
    pub(super) fn forget(&mut self, key: &str) {
        self.offers.remove(key);
    }

    pub(super) fn has_offers(&self) -> bool {
        !self.offers.is_empty()
    }

    /// Removes one received JWT. Returns it if it is valid, and newer than the local JWT.
    pub(super) fn examine_offer(&mut self, turn: &mut Turn<'_>) -> Option<Issued> {
        let (key, jwt) = self.offers.pop_first()?;
        let operators = turn.auth.operators.as_ref()?;
        let complain = |why| {
            let line =
                format!("Account [{}] of another server not valid: {why}", key.escape_debug());
            turn.cx.out.log(Level::Warn, line);
        };
        let offered = operators.verify(&jwt, Some(&key)).map_err(complain).ok()?;
        let own = operators.accounts.get(&key);
        if own.is_some_and(|own| own.claims.issued_at == offered.claims.issued_at && own.jwt != jwt)
        {
            let line =
                format!("Account [{key}] has two JWTs of one second: push the right one again");
            turn.cx.out.log(Level::Warn, line);
        }
        own.is_none_or(|own| own.claims.issued_at < offered.claims.issued_at).then_some(offered)
    }
}
