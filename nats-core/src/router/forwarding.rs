//! Forwards messages to other servers: one copy per link, which lists the selected queue groups.

use alloc::vec::Vec;

use smallvec::SmallVec;

use super::delivery::ACK_PREFIX;
use super::gateway_replies::ReplyPrefix;
use super::latency::TRACKED_SUFFIX;
use super::peer::PeerState;
use super::remote::Relation;
use super::subscription::{Role, Subscription};
use super::{Peer, Publisher};
use crate::output::Frame;
use crate::protocol::{LinkOp, Message, Queues};
use crate::types::{AccountId, SubscriptionKey};

/// The prefix of the reply subjects that service imports generate.
pub(crate) const IMPORT_REPLY_PREFIX: &[u8] = b"_R_.";

/// The link that the current message came from, and the routing fields of that message.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ingress<'a> {
    pub(crate) relation: Relation,
    pub(crate) origin: Option<&'a [u8]>,
    /// The queue groups that the remote server selected for this server. `None` selects all groups.
    pub(crate) queues: Option<Queues<'a>>,
    /// The publisher's permissions, if the link leads to a member and the message needs them.
    pub(crate) permissions: &'a [u8],
    /// The prefix that has been removed from a mapped reply subject.
    pub(crate) reply_prefix: Option<ReplyPrefix>,
    /// Whether the message is a mapped response that has reached the end of its way. No other
    /// server has delivered it, so it is forwarded to any link.
    pub(crate) is_returned_response: bool,
}

/// A link that the current message will be forwarded to.
#[derive(Debug)]
pub(super) struct ForwardTarget<'a> {
    pub(super) link: &'a Peer,
    pub(super) account: AccountId,
    /// The message's subject on this link, if a stream import changed it or it is mapped.
    pub(super) renamed: Option<Vec<u8>>,
    queues: SmallVec<[&'a [u8]; 2]>,
}

impl<'a> ForwardTarget<'a> {
    /// A target with no queue group, on which the message has `subject`.
    pub(super) fn renamed(link: &'a Peer, account: AccountId, subject: Vec<u8>) -> Self {
        Self { link, account, renamed: Some(subject), queues: SmallVec::new() }
    }
}

/// The frame for a message from a link. A JetStream delivery carries the subject that subscribers
/// see at the end of its reply subject, after an `@`.
#[inline(always)]
pub(crate) fn frame_from_link<'a>(message: Message<'a>, tail: Option<&'a [u8]>) -> Frame<'a> {
    let Some(reply) = message.reply.filter(|reply| reply.starts_with(ACK_PREFIX)) else {
        return Frame::new(message, tail);
    };
    // The stream and consumer names, which come first, may contain an `@` too.
    let after_names = memchr::memchr_iter(b'.', reply).nth(7).unwrap_or(reply.len());
    match memchr::memchr(b'@', &reply[after_names..]).map(|at| reply.split_at(after_names + at)) {
        Some((reply, [_, subject @ ..])) if !subject.is_empty() => {
            let routed_by = Some(message.subject);
            Frame::routed(Message { subject, reply: Some(reply), ..message }, routed_by)
        }
        _ => Frame::new(message, tail),
    }
}

impl Peer {
    /// Whether the permissions of a link allow sending it any message that matches `pattern`.
    pub(super) fn may_receive_any(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        self.permissions().is_none_or(|it| it.allows_delivery_of_any(pattern, queue))
    }

    /// Whether the permissions of a link allow sending it `frame` for `subscription`.
    #[inline(always)]
    pub(super) fn permits_delivery(&self, subscription: &Subscription, frame: &Frame<'_>) -> bool {
        self.permissions().is_none_or(|permissions| {
            let queue = subscription.queue().map(|queue| &**queue);
            permissions.allows_delivery(frame.routing_subject(), queue)
                && !permissions.denies_replay(frame.message.subject, queue)
        })
    }
}

impl<'a> Publisher<'a> {
    /// Whether this server should deliver the current message to the queue group `name`.
    #[inline(always)]
    pub(super) fn is_queue_group_selected(&self, name: &[u8]) -> bool {
        let picked = self.ingress.and_then(|ingress| ingress.queues);
        picked.is_none_or(|queues| queues.contains(name)) || !self.import_hops.is_empty()
    }

    /// Whether the current message came over a route, and has passed through no service import
    /// since.
    pub(super) fn came_over_route(&self) -> bool {
        self.import_hops.is_empty() && self.ingress.is_some_and(|it| it.relation.applies_imports())
    }

    /// Whether the current message is a response that has just returned through a service import.
    fn is_service_response(&self) -> bool {
        matches!(self.import_hops.last(), Some(None))
    }

    /// Adds the link of a remote subscription to the targets of `frame`. Returns false if the link
    /// must not receive the message.
    #[inline]
    pub(super) fn forward(&mut self, key: SubscriptionKey, frame: &Frame<'_>) -> bool {
        let subscription = &self.router.subscriptions[key];
        if let Role::Shadow { .. } = subscription.role() {
            return self.try_deliver_slow(key, frame);
        }
        if !self.may_forward(subscription, frame) {
            if self.trace.is_some() {
                self.trace_refused_forward(subscription, frame);
            }
            return false;
        }
        let (link, account) = (&self.router.peers[subscription.owner.get()], subscription.account);
        let renamed = frame.is_renamed.then(|| frame.routing_subject());
        let is_same_target = |target: &ForwardTarget<'_>| {
            (target.link.id, target.account, target.renamed.as_deref())
                == (link.id, account, renamed)
        };
        let position = self.targets.iter().position(is_same_target).unwrap_or_else(|| {
            let renamed = renamed.map(<[u8]>::to_vec);
            self.targets.push(ForwardTarget { link, account, renamed, queues: SmallVec::new() });
            self.targets.len() - 1
        });
        if let Some(queue) = subscription.queue() {
            self.targets[position].queues.push(queue);
        }
        self.pending_counts.count(key, subscription);
        true
    }

    /// Whether the permissions of the link and the loop rules allow forwarding `frame` to it.
    #[inline]
    pub(super) fn may_forward(&self, subscription: &Subscription, frame: &Frame<'_>) -> bool {
        let link = &self.router.peers[subscription.owner.get()];
        link.state == PeerState::Open
            && link.permits_delivery(subscription, frame)
            && self.is_loop_free(link, subscription, frame)
    }

    #[inline(always)]
    pub(super) fn is_loop_free(
        &self,
        link: &Peer,
        subscription: &Subscription,
        frame: &Frame<'_>,
    ) -> bool {
        let (Some(ingress), Some(to)) = (self.ingress, &link.remote) else {
            return true;
        };
        let would_loop_back = link.id == self.sender.id
            || if frame.is_renamed || !self.import_hops.is_empty() {
                // In another account, the message is new to a leaf. But a hub has sent it to each
                // member of this cluster, and would receive it back from each.
                let from = self.router.peer(self.sender.id).remote.as_ref();
                to.hub.is_some() && from.is_some_and(|from| from.hub == to.hub)
            } else {
                ingress.origin.is_some() && ingress.origin == subscription.origin()
            }
            || (matches!(
                (ingress.relation, to.relation),
                (Relation::Hub, Relation::OutboundGateway)
            ) && !self.forwards_for_hub(subscription, frame));

        // Only this server has the response mapping, so a response is forwarded to any link.
        (!would_loop_back && ingress.relation.forwards_messages_to(to.relation))
            || self.is_service_response()
            || ingress.is_returned_response
    }

    /// Writes `frame` to each link that [`forward`](Self::forward) collected.
    #[inline(never)]
    pub(super) fn send_to_targets(&mut self, frame: &Frame<'_>) {
        if self.trace.is_some() {
            return self.trace_to_targets(frame);
        }
        if frame.message.subject.ends_with(TRACKED_SUFFIX) {
            self.measure_remote_response(frame.message.subject);
        }
        self.write_to_targets(frame);
    }

    #[inline(always)]
    pub(super) fn write_to_targets(&mut self, frame: &Frame<'_>) {
        let (mut message, mut tail) = (frame.message, frame.tail);
        let reply_with_subject;
        if let (Some(_), Some(reply)) = (frame.routed_by, message.reply) {
            reply_with_subject = [reply, b"@", message.subject].concat();
            message.reply = Some(&reply_with_subject);
        }
        let origin =
            self.ingress.and_then(|ingress| ingress.origin).filter(|_| self.import_hops.is_empty());
        while let Some(ForwardTarget { link, account, renamed, queues }) = self.targets.pop() {
            let mut message = Message {
                subject: renamed.as_deref().unwrap_or(frame.routing_subject()),
                ..message
            };
            if !message.headers.is_empty() && !link.supports_headers {
                (message.headers, tail) = (&[], None);
            }
            if let Some(reply) = message.reply {
                link.allow_response(reply, self.sender.now);
            }
            let permissions = match self.router.is_member() && link.is_member() {
                true => self.permissions_to_send(account, &message),
                false => None,
            };
            if let Some(traffic) = self.gateway_traffic(link, account) {
                traffic.add_message(message.size());
            }
            let (mapped_reply, mut tail) =
                (self.mapped_reply(link, account, frame, message.reply), tail);
            if let Some(reply) = &mapped_reply {
                (message.reply, tail) = (Some(&reply[..]), None);
            }
            let batch = self.out.batch(link.id);
            let before = batch.bytes().len();
            if let Some(permissions) = permissions {
                LinkOp::encode_permissions(&permissions, batch.bytes());
            }
            batch.traffic.add_message(message.size());
            self.router.scope(link, account, origin).encode_message(
                &queues,
                &message,
                tail,
                batch.bytes(),
            );
            self.out.size += batch.bytes().len() - before;
        }
    }
}
