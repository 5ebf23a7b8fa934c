//! Remembers the prefix of a mapped reply subject for each receiver of the request, who sees only
//! the plain subject.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use smallvec::SmallVec;

use super::{GATEWAY_REPLY_PREFIX, INTEREST_DELAY, ReplyPrefix};
use crate::router::account_state::REPLY_SHARDS;
use crate::router::pending_replies::{PendingReplies, ReplyLimit};
use crate::router::{AccountState, Matches, Peer, Publisher};
use crate::types::{AccountId, SubscriptionKey, Time};

/// The longest reply subject whose prefix is remembered. A response to a longer one follows the
/// interest.
const MAX_REPLY_LEN: usize = 512;

/// When the last prefix that is remembered for a responder expires. After that, its messages need
/// no lookup.
#[derive(Debug, Default)]
pub(in crate::router) struct Deadline(AtomicU64);

impl Deadline {
    #[inline(always)]
    fn is_after(&self, now: Time) -> bool {
        now.unix_nanos() < self.0.load(Relaxed)
    }
}

/// An account's part in the mapping of reply subjects.
#[derive(Debug)]
pub(in crate::router) struct AccountReplies {
    /// By [`key`]. A client has entries of its own, so that a request diverts the messages of no
    /// other client. The internal clients and the service imports share theirs.
    prefixes: PendingReplies<ReplyPrefix, REPLY_SHARDS>,
    server_deadline: Deadline,
    pub(super) has_new_subscription_until: Time,
    /// The interest in mapped responses, while the account has leaf connections.
    pub(super) leaf_interest: Option<SubscriptionKey>,
}

impl Default for AccountReplies {
    fn default() -> Self {
        Self {
            prefixes: PendingReplies::default(),
            server_deadline: Deadline::default(),
            has_new_subscription_until: Time::UNIX_EPOCH,
            leaf_interest: None,
        }
    }
}

/// The responder is a `client`, or else the server itself. No client has the cid 0.
fn key(reply: &[u8], client: Option<&Peer>) -> SmallVec<[u8; 128]> {
    let mut key = SmallVec::from_slice(reply);
    key.extend_from_slice(&client.map_or(0, |peer| peer.id.cid()).to_le_bytes());
    key
}

impl AccountReplies {
    #[inline(always)]
    fn deadline<'a>(&'a self, client: Option<&'a Peer>) -> &'a Deadline {
        client.map_or(&self.server_deadline, |peer| &peer.mapped_replies)
    }

    #[inline(never)]
    fn remember(&self, (prefix, reply): (ReplyPrefix, &[u8]), client: Option<&Peer>, now: Time) {
        if reply.len() <= MAX_REPLY_LEN {
            let ttl = Some(INTEREST_DELAY);
            let limit = ReplyLimit { max_uses: None, ttl, use_resets_ttl: false };
            self.prefixes.insert(key(reply, client)[..].into(), prefix, limit, now);
            self.deadline(client).0.fetch_max((now + INTEREST_DELAY).unix_nanos(), Relaxed);
        }
    }

    /// The prefix of a request on `reply` that `client`, or else the server, has just received.
    #[inline(always)]
    pub(in crate::router) fn prefix_of(
        &self,
        reply: &[u8],
        client: Option<&Peer>,
        now: Time,
    ) -> Option<ReplyPrefix> {
        self.deadline(client).is_after(now).then(|| self.look_up(reply, client, now))?
    }

    #[inline(never)]
    fn look_up(&self, reply: &[u8], client: Option<&Peer>, now: Time) -> Option<ReplyPrefix> {
        (reply.len() <= MAX_REPLY_LEN).then(|| self.prefixes.get(&key(reply, client), now))?
    }
}

impl Peer {
    /// Whether a message that this client publishes may be a response to a mapped reply subject.
    #[inline]
    pub(crate) fn may_respond_to_mapped_reply(&self, now: Time) -> bool {
        self.mapped_replies.is_after(now)
    }
}

impl<'a> Publisher<'a> {
    /// Lets `client`, or else the server, respond on `reply` in `account`, if the current message
    /// has arrived with that subject mapped.
    #[inline(always)]
    pub(in crate::router) fn remember_reply_prefix(
        &self,
        account: AccountId,
        reply: &[u8],
        client: Option<&Peer>,
    ) {
        if let Some(prefix) = self.received_reply_prefix() {
            let replies = &self.router.accounts[account].replies;
            replies.remember((prefix, reply), client, self.sender.now);
        }
    }

    /// Finds the `matches` of a message from an internal client or a service import.
    #[inline(always)]
    pub(in crate::router) fn match_for_server(
        &self,
        account: &'a AccountState,
        subject: &[u8],
        matches: &mut Matches<'a>,
    ) {
        // A client can name such a subject, as a consumer's `deliver_subject`. The next server would
        // publish on the rest of it, which no permission has been checked for.
        if subject.starts_with(GATEWAY_REPLY_PREFIX) {
            return matches.clear();
        }
        matches.find(account, subject);
        self.redirect_response((account, subject), None, matches);
    }

    /// If a message on `subject` from `client`, or else from the server, responds to a mapped reply
    /// subject, replaces its `matches` with the way to the requester's server.
    #[inline(always)]
    pub(crate) fn redirect_response(
        &self,
        (account, subject): (&AccountState, &[u8]),
        client: Option<&Peer>,
        matches: &mut Matches<'a>,
    ) {
        if let Some(prefix) = account.replies.prefix_of(subject, client, self.sender.now) {
            self.send_toward_cluster((account, prefix), subject, matches);
        }
    }
}
