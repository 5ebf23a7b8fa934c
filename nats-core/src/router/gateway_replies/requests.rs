//! Maps the reply subject of a request to another cluster, if a new subscription matches it.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::{INTEREST_DELAY, ReplyPrefix};
use crate::config::Options;
use crate::output::{Frame, Outbox};
use crate::router::subscription::Role;
use crate::router::{ACK_PREFIX, IMPORT_REPLY_PREFIX, Matches, Peer, Publisher, Relation, Router};
use crate::types::{AccountId, SubscriptionKey, Time};

/// Stands for the end of [`INTEREST_DELAY`] until the call that made a subscription has ended.
const UNDATED: Time = Time::from_unix_nanos(u64::MAX);

/// What a server with gateways keeps in order to map reply subjects.
#[derive(Debug)]
pub(in crate::router) struct GatewayReplies {
    pub(super) own_prefix: ReplyPrefix,
    /// By key, until when each subscription is new.
    new_until: Vec<Time>,
    /// The subscriptions that are [`UNDATED`].
    undated: Vec<(SubscriptionKey, AccountId)>,
}

impl GatewayReplies {
    /// Returns `None` for a server without gateways.
    pub(in crate::router) fn new(options: &Options, server_id: &str) -> Option<Box<Self>> {
        let cluster = options.gateway.name.as_deref().filter(|_| options.has_gateways())?;
        let own_prefix = ReplyPrefix::new(cluster, server_id);
        Some(Box::new(Self { own_prefix, new_until: Vec::new(), undated: Vec::new() }))
    }
}

impl Router {
    /// Takes note of a subscription that has just been added.
    #[inline]
    pub(in crate::router) fn mark_as_new(&mut self, key: SubscriptionKey) {
        let Some(replies) = &mut self.gateway_replies else { return };
        let (subscription, slot) = (&self.subscriptions[key], key.0 as usize);
        let owner = self.peers.get(subscription.owner.get());
        let is_inbox = !owner.is_some_and(Peer::is_outbound_gateway)
            && !matches!(subscription.role(), Role::InterestOnly);
        if replies.new_until.len() <= slot {
            replies.new_until.resize(slot + 1, Time::UNIX_EPOCH);
        }
        replies.new_until[slot] = if is_inbox { UNDATED } else { Time::UNIX_EPOCH };
        if is_inbox {
            replies.undated.push((key, subscription.account));
            self.accounts[subscription.account].replies.has_new_subscription_until = UNDATED;
        }
    }

    /// Records `now` as the time of the subscriptions that were added since the last call, and has
    /// their interest written to the routes before any request is written to a gateway.
    ///
    /// A Go member that pools its routes cannot find this server's route by a prefix. It publishes a
    /// mapped response itself, so it must know the inbox by then.
    pub(in crate::router) fn finish_new_subscriptions(&mut self, out: &mut Outbox, now: Time) {
        let replies = self.gateway_replies.as_mut();
        let Some(replies) = replies.filter(|it| !it.undated.is_empty()) else { return };
        out.poll_first(&self.open_links.routes);
        let end = now + INTEREST_DELAY;
        for (key, account) in core::mem::take(&mut replies.undated) {
            let until = &mut replies.new_until[key.0 as usize];
            *until = end.min(*until);
            if self.accounts.get(account).is_some() {
                self.accounts[account].replies.has_new_subscription_until = end;
            }
        }
    }

    /// This server's prefix, if a new subscription in `account` matches `reply`.
    fn prefix_if_new(&self, account: AccountId, reply: &[u8], now: Time) -> Option<ReplyPrefix> {
        let (replies, account) = (self.gateway_replies.as_ref()?, &self.accounts[account]);
        if account.replies.has_new_subscription_until <= now {
            return None;
        }
        let is_new = |key: SubscriptionKey| now < replies.new_until[key.0 as usize];
        Matches::of(account, reply).all().any(is_new).then_some(replies.own_prefix)
    }
}

impl Publisher<'_> {
    /// The mapped form of `reply`, if that is what `frame` has on `link`. `reply` may end in the
    /// subject of a JetStream delivery.
    #[inline(always)]
    pub(in crate::router) fn mapped_reply(
        &self,
        link: &Peer,
        account: AccountId,
        frame: &Frame<'_>,
        reply: Option<&[u8]>,
    ) -> Option<Vec<u8>> {
        let reply = reply?;
        Some(self.reply_prefix_on(link, account, frame)?.map(reply))
    }

    #[inline]
    fn reply_prefix_on(
        &self,
        link: &Peer,
        account: AccountId,
        frame: &Frame<'_>,
    ) -> Option<ReplyPrefix> {
        if !link.is_outbound_gateway() {
            return self.received_reply_prefix();
        }
        let reply = frame.message.reply?;
        // At a service import, a Go server would not recognise a mapped ack subject as one.
        if reply.starts_with(ACK_PREFIX) && frame.routing_subject().starts_with(IMPORT_REPLY_PREFIX)
        {
            return None;
        }
        self.router.prefix_if_new(account, reply, self.sender.now)
    }

    /// The prefix that the current message's reply subject has arrived with, unless a service import
    /// has replaced that subject.
    #[inline(always)]
    pub(in crate::router) fn received_reply_prefix(&self) -> Option<ReplyPrefix> {
        self.ingress.as_ref()?.reply_prefix.filter(|_| self.import_hops.is_empty())
    }
}

impl Peer {
    #[inline]
    pub(super) fn is_outbound_gateway(&self) -> bool {
        self.remote.as_ref().is_some_and(|it| matches!(it.relation, Relation::OutboundGateway))
    }
}
