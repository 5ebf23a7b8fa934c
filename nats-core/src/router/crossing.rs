//! Delivery from one account to another, through stream imports and service imports.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ptr;

use super::Publisher;
use super::delivery::ACK_PREFIX;
use super::imports::Bridge;
use super::notes::Note;
use super::request_info::RequestInfo;
use crate::config::ResponseType;
use crate::output::Frame;
use crate::protocol::Message;
use crate::types::{AccountId, SubscriptionKey};

/// The most service import hops that one message may take.
const MAX_CROSSINGS: usize = 32;

/// The service import that a request passed through, or `None` for the hop of a response.
pub(super) type Crossed<'a> = Option<&'a Bridge>;

/// The destination of the responses to a request that passed through a service import.
#[derive(Debug)]
pub(crate) struct WayBack {
    pub(super) account: AccountId,
    pub(super) reply: Box<[u8]>,
    /// Whether an empty message ends the responses.
    pub(super) ends_empty: bool,
}

impl<'a> Publisher<'a> {
    /// Delivers an exporter's message to the importer's subscription `to`.
    pub(super) fn cross_stream(
        &mut self,
        to: SubscriptionKey,
        import: &Bridge,
        frame: &Frame<'_>,
    ) -> bool {
        // A message that came through a service import is not exported to clients of other
        // accounts. Leaves and hubs do receive it, as with `nats-server`.
        if !self.crossed.is_empty() && !self.router.subscriptions[to].is_remote() {
            return false;
        }
        let mut subject = Vec::new();
        import.transform.apply(frame.route(), &mut self.rng, &mut subject)
            && self.offer_with_care(to, &frame.renamed(&subject))
    }

    /// Publishes an importer's request in the exporter's account.
    pub(super) fn cross_service(&mut self, import: &'a Bridge, frame: &Frame<'_>) -> bool {
        let mut subject = Vec::new();
        // In a cluster, only the server that first receives a request applies the import.
        if self.is_routed()
            || self.crossed.iter().flatten().any(|&crossed| ptr::eq(crossed, import))
            || !import.transform.apply(frame.route(), &mut self.rng, &mut subject)
        {
            return false;
        }
        // The `share` setting of the first import decides which details of the requester are sent.
        let first = self.crossed.first().copied().flatten();
        let origin = first.unwrap_or(import);
        let mut info = RequestInfo::of(self.router, self.sender.id, origin);
        if first.is_some() {
            info.came_through(self.router.account_name(import.importer));
        }
        info.keep_batch_reply(frame.message.reply);
        let headers = info.stamp(frame.message.headers);
        let message = frame.message.with_headers(&headers);
        let frame = Frame::routed(message, frame.routed_by);
        self.cross(import.importer, import.exporter, Some(import), &subject, &frame)
    }

    /// Delivers a response that was published in `exporter` to the requester's account.
    pub(super) fn cross_back(&mut self, exporter: AccountId, frame: &Frame<'_>) -> bool {
        let awaited = &self.router.accounts[exporter].awaited;
        let is_last = |way: &WayBack| way.ends_empty && frame.message.size() == 0;
        awaited
            .take_one(frame.route(), self.sender.now, is_last)
            .is_some_and(|way| self.cross(exporter, way.account, None, &way.reply, frame))
    }

    fn cross(
        &mut self,
        from: AccountId,
        into: AccountId,
        import: Crossed<'a>,
        subject: &[u8],
        frame: &Frame<'_>,
    ) -> bool {
        if self.crossed.len() == MAX_CROSSINGS {
            return false;
        }
        let account = &self.router.accounts[into];
        let mut mapped = Vec::new();
        let was_mapped = account.mappings.apply(subject, &mut self.rng, &mut mapped);
        let subject = if was_mapped { &mapped } else { subject };

        // An ack subject is not replaced, because acks go through an import of their own.
        let reply = frame.message.reply.filter(|reply| !reply.starts_with(ACK_PREFIX));
        let stand_in = reply.map(|_| account.new_reply(&mut self.rng));
        let message =
            Message { reply: stand_in.as_deref().or(frame.message.reply), ..frame.message };
        self.crossed.push(import);
        let delivered = self.route(into, Frame::routed(message, frame.routed_by).rerouted(subject));
        self.crossed.pop();

        if let (true, Some(reply), Some(stand_in)) = (delivered, reply, stand_in) {
            let terms = import.map(|import| import.answers).unwrap_or_default();
            let ends_empty = terms.kind != ResponseType::Singleton;
            let way = WayBack { account: from, reply: reply.into(), ends_empty };
            self.deferred.push(Note::AwaitAnswer { exporter: into, stand_in, way, terms });
        }
        delivered
    }
}
