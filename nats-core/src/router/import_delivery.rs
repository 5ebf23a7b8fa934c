//! Delivery from one account to another, through stream imports and service imports.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ptr;

use super::delivery::ACK_PREFIX;
use super::imports::{ResolvedImport, ResponsePolicy};
use super::pending_replies::ReplyLimit;
use super::request_info::RequestInfo;
use super::{Publisher, Router};
use crate::config::ResponseType;
use crate::output::Frame;
use crate::protocol::Message;
use crate::types::{AccountId, SubscriptionKey, Time};

/// The most service import hops that one message may take.
const MAX_IMPORT_HOPS: usize = 32;

/// The service import that a request passed through, or `None` for the hop of a response.
pub(super) type ImportHop<'a> = Option<&'a ResolvedImport>;

/// The destination of the responses to a request that passed through a service import.
#[derive(Debug, Clone)]
pub(crate) struct ResponseMapping {
    pub(super) account: AccountId,
    pub(super) reply: Arc<[u8]>,
    /// Whether an empty message ends the responses.
    pub(super) ends_on_empty: bool,
    /// Whether the latency of the request is being measured.
    pub(super) is_tracked: bool,
}

impl Router {
    /// Generates a subject in `responder`, an account that has a subscription for responses. For the
    /// default response threshold, any number of messages on it go to `reply` in `account`.
    pub(crate) fn map_responses(
        &self,
        responder: AccountId,
        (account, reply): (AccountId, &[u8]),
        rng: &mut fastrand::Rng,
        now: Time,
    ) -> Arc<[u8]> {
        let responder = &self.accounts[responder];
        let generated = responder.new_reply(b"", rng);
        let mapping = ResponseMapping {
            account,
            reply: reply.into(),
            ends_on_empty: false,
            is_tracked: false,
        };
        let ttl = Some(ResponsePolicy::default().threshold);
        let limit = ReplyLimit { max_uses: None, ttl, use_resets_ttl: false };
        responder.response_mappings.insert(generated.clone(), mapping, limit, now);
        generated
    }
}

impl<'a> Publisher<'a> {
    /// Delivers an exporter's message to the importer's subscription `to`.
    pub(super) fn deliver_stream_import(
        &mut self,
        to: SubscriptionKey,
        import: &ResolvedImport,
        frame: &Frame<'_>,
    ) -> bool {
        if import.is_removed() {
            return false;
        }
        // A message that came through a service import is not exported to clients of other
        // accounts. Leaves and hubs do receive it, as with `nats-server`.
        if !self.import_hops.is_empty() && !self.router.subscriptions[to].is_remote() {
            return false;
        }
        let mut subject = Vec::new();
        import.transform.apply(frame.routing_subject(), &mut self.rng, &mut subject)
            && match self.trace {
                None => self.try_deliver_slow(to, &frame.renamed(&subject)),
                Some(_) => self.trace_stream_import(to, import, &frame.renamed(&subject)),
            }
    }

    /// Publishes an importer's request in the exporter's account.
    pub(super) fn deliver_service_request(
        &mut self,
        import: &'a ResolvedImport,
        frame: &Frame<'_>,
    ) -> bool {
        let mut subject = Vec::new();
        // In a cluster, only the server that first receives a request applies the import.
        if self.came_over_route()
            || self.import_hops.iter().flatten().any(|&hop| ptr::eq(hop, import))
            || !import.transform.apply(frame.routing_subject(), &mut self.rng, &mut subject)
        {
            return false;
        }
        // The `share` setting of the first import decides which details of the requester are sent.
        let first = self.import_hops.first().copied().flatten();
        let first_import = first.unwrap_or(import);
        let mut info = RequestInfo::of(self.router, self.sender.id, first_import);
        if first.is_some() {
            info.set_forwarding_account(self.router.account_name(import.importer));
        }
        info.keep_batch_reply(frame.message.reply);
        let headers = info.add_to_headers(frame.message.headers);
        let message = frame.message.with_headers(&headers);
        let frame = Frame::routed(message, frame.routed_by);
        self.publish_in_account(import.importer, import.exporter, Some(import), &subject, &frame)
    }

    /// Delivers a response that was published in `exporter` to the requester's account.
    pub(super) fn deliver_service_response(
        &mut self,
        exporter: AccountId,
        frame: &Frame<'_>,
    ) -> bool {
        let response_mappings = &self.router.accounts[exporter].response_mappings;
        let is_last =
            |mapping: &ResponseMapping| mapping.ends_on_empty && frame.message.size() == 0;
        let (reply, is_trace_only) = (frame.routing_subject(), self.is_trace_only());
        let mapping = match is_trace_only {
            false => response_mappings.consume(reply, self.sender.now, is_last),
            true => response_mappings.get(reply, self.sender.now),
        };
        let Some(mapping) = mapping else { return false };
        let delivered =
            self.publish_in_account(exporter, mapping.account, None, &mapping.reply, frame);
        if mapping.is_tracked && !is_trace_only {
            self.measure_response(reply);
        }
        delivered
    }

    fn publish_in_account(
        &mut self,
        from: AccountId,
        into: AccountId,
        import: ImportHop<'a>,
        subject: &[u8],
        frame: &Frame<'_>,
    ) -> bool {
        if self.import_hops.len() == MAX_IMPORT_HOPS {
            return false;
        }
        let account = &self.router.accounts[into];
        let mut mapped = Vec::new();
        let was_mapped = account.mappings.apply(subject, &mut self.rng, &mut mapped);
        let subject = if was_mapped { &mapped } else { subject };

        // An ack subject is not replaced, because acks go through an import of their own.
        let reply = frame.message.reply.filter(|reply| !reply.starts_with(ACK_PREFIX));
        let sample = import.and_then(|import| {
            Some((
                self.sample_request(import, import.policy.latency.as_ref()?, &frame.message)?,
                import,
            ))
        });
        let suffix = sample.as_ref().map_or(&[][..], |(sample, _)| &sample.reply_suffix);
        let import_reply = reply.map(|_| account.new_reply(suffix, &mut self.rng));
        let message =
            Message { reply: import_reply.as_deref().or(frame.message.reply), ..frame.message };
        if self.import_hops.is_empty() && self.router.is_member() {
            self.may_use_replaced_reply = reply.is_some_and(|reply| self.may_use_reply(reply));
        }
        if let Some(reply) = reply {
            self.remember_reply_prefix(from, reply, None);
        }
        self.import_hops.push(import);
        let imported = Frame::routed(message, frame.routed_by).rerouted(subject);
        let delivered = match self.trace {
            None => self.match_and_deliver(into, imported),
            Some(_) => self.trace_service_import((import, frame.routing_subject()), into, imported),
        };
        self.import_hops.pop();

        // The request is still in the outbox, so no response can precede this record.
        let (Some(reply), Some(import_reply)) = (reply, import_reply) else { return delivered };
        let is_tracked = sample.is_some();
        if let Some(sample) = sample {
            self.track_request(sample, (reply, import_reply.clone()), delivered);
        }
        if delivered && !account.removed && !self.is_trace_only() {
            let policy = import.map(|import| import.policy.responses).unwrap_or_default();
            let ends_on_empty = policy.kind != ResponseType::Singleton;
            let mapping =
                ResponseMapping { account: from, reply: reply.into(), ends_on_empty, is_tracked };
            let limit = ReplyLimit {
                max_uses: (!ends_on_empty).then_some(1),
                ttl: Some(policy.threshold),
                use_resets_ttl: true,
            };
            account.response_mappings.insert(import_reply, mapping, limit, self.sender.now);
        }
        delivered
    }
}
