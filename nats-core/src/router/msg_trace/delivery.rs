//! The steps of delivery that differ while a message is traced.
//!
//! A trace follows a message into another account only where `allow_trace` says so. Everywhere else
//! the trace is set aside, and the message loses its destination. So the destination that a client
//! names is never used as a subject of another account.

use alloc::format;
use alloc::string::{String, ToString};
use core::mem;
use core::time::Duration;

use super::report::{Egress, Event, text};
use super::{Trace, headers};
use crate::output::Frame;
use crate::router::forwarding::ForwardTarget;
use crate::router::import_delivery::{ImportHop, ResponseMapping};
use crate::router::imports::ResolvedImport;
use crate::router::pending_replies::ReplyLimit;
use crate::router::subscription::{DeliveryFlags, Role, Subscription};
use crate::router::{Peer, Publisher, Relation, TRACKED_SUFFIX};
use crate::types::{AccountId, SubscriptionKey};

const NO_ECHO: &str = "Not delivered because of no echo";
const SUBSCRIPTION_DENIES: &str = "Not delivered because subscription denies this subject";
const PUBLISH_DENIED: &str = "Not delivered because publish denied for this subject";
const NOT_SENT_TO_OLD_SERVER: &str =
    "Not delivered because remote does not support message tracing";
const SENT_TO_OLD_SERVER: &str = "Message delivered but remote does not support message tracing so \
                                  no trace event generated from there";

/// How long the reports of other servers find their way back through an import.
const RETURN_TIME: Duration = Duration::from_secs(120);

impl<'a> Publisher<'a> {
    /// Whether the current message is only reported on, and not delivered.
    #[inline]
    pub(in crate::router) fn is_trace_only(&self) -> bool {
        self.trace.as_ref().is_some_and(|trace| trace.is_only)
    }

    #[cold]
    pub(in crate::router) fn trace_no_echo(&mut self, subscription: &Subscription) {
        if let Role::Client = subscription.role() {
            self.add_client_egress(subscription, Some(NO_ECHO));
        }
    }

    #[cold]
    pub(in crate::router) fn trace_to_client(
        &mut self,
        key: SubscriptionKey,
        subscription: &'a Subscription,
        frame: &Frame<'_>,
    ) -> bool {
        if subscription.has_reached_max() {
            return false;
        }
        let is_denied = self.is_denied_to_client(subscription, frame);
        let is_delivered = !is_denied
            && (self.is_trace_only() || self.try_deliver_to_client(key, subscription, frame));
        if is_denied || is_delivered {
            self.add_client_egress(subscription, is_denied.then_some(SUBSCRIPTION_DENIES));
        }
        is_delivered
    }

    /// A stream gets the message even if it is only traced, to report what it would do.
    #[cold]
    pub(in crate::router) fn trace_to_internal_client(
        &mut self,
        subscription: &Subscription,
        frame: &Frame<'_>,
    ) -> bool {
        let (is_only, waiting) = (self.is_trace_only(), &self.router.waiting_reports);
        if subscription.flags.contains(DeliveryFlags::STREAM) {
            let streams = &mut self.active_trace().streams;
            let (id, count) = streams.get_or_insert_with(|| (waiting.new_id(is_only), 0));
            *count += 1;
            let (id, headers) = (*id, headers::for_storing(frame.message.headers));
            let message = frame.message.with_headers(&headers);
            self.push_to_internal_client(subscription, &message, Some(id));
        } else if is_only {
            return false;
        } else {
            self.push_to_internal_client(subscription, &frame.message, None);
        }
        true
    }

    /// Delivers `frame`, which a stream import has renamed, to the importer's subscription `to`.
    #[cold]
    pub(in crate::router) fn trace_stream_import(
        &mut self,
        to: SubscriptionKey,
        import: &ResolvedImport,
        frame: &Frame<'_>,
    ) -> bool {
        let (router, subscription) = (self.router, &self.router.subscriptions[to]);
        let acc = router.account_name(import.importer).into();
        self.add_event(Event::StreamExport { acc, to: text(frame.routing_subject()) });
        if import.policy.allows_trace {
            self.active_trace().exporter_pattern =
                import.exporter_pattern(router.pattern(subscription));
            let delivered = self.try_deliver_slow(to, frame);
            self.active_trace().exporter_pattern = None;
            return delivered;
        }
        if self.is_trace_only() {
            return true;
        }
        let headers = match subscription.role() {
            Role::Client => frame.message.headers.into(),
            _ => headers::for_storing(frame.message.headers),
        };
        let delivered = self.untraced(|it| it.try_deliver_slow(to, &frame.with_headers(&headers)));
        if delivered && subscription.is_remote() {
            self.active_trace().untraced_links.push(router.peers[subscription.owner.get()].id);
        }
        delivered
    }

    /// Delivers `frame` in the account `into`, to which `import` has taken it from the subject
    /// `from`.
    #[cold]
    pub(in crate::router) fn trace_service_import(
        &mut self,
        (import, from): (ImportHop<'a>, &[u8]),
        into: AccountId,
        frame: Frame<'_>,
    ) -> bool {
        let (acc, to) = (self.router.account_name(into).into(), text(frame.routing_subject()));
        self.add_event(Event::ServiceImport { acc, from: text(from), to });
        if import.is_some_and(|import| import.policy.allows_trace) {
            return self.with_destination_in(into, frame.message.headers, |it, headers| {
                it.match_and_deliver(into, frame.with_headers(headers))
            });
        }
        if self.is_trace_only() {
            return false;
        }
        let headers = headers::with_destination(frame.message.headers, headers::DISABLED);
        self.untraced(|it| it.match_and_deliver(into, frame.with_headers(&headers)))
    }

    /// Records that the permissions of a link have refused the message, if that is why
    /// [`may_forward`](Self::may_forward) has failed.
    #[cold]
    pub(in crate::router) fn trace_refused_forward(
        &mut self,
        subscription: &Subscription,
        frame: &Frame<'_>,
    ) {
        let link = &self.router.peers[subscription.owner.get()];
        let Some(remote) = link.remote.as_ref().filter(|_| !link.is_closed()) else { return };
        if link.permits_delivery(subscription, frame)
            || !self.is_loop_free(link, subscription, frame)
            || self.active_trace().refused_links.contains(&link.id)
        {
            return;
        }
        self.active_trace().refused_links.push(link.id);
        let error = match remote.relation {
            Relation::Route
            | Relation::Leaf
            | Relation::OutboundGateway
            | Relation::InboundGateway => SUBSCRIPTION_DENIES,
            Relation::Hub => PUBLISH_DENIED,
        };
        self.add_link_egress(link, Some(error));
    }

    /// Writes `frame` to each collected link, with that link's hop in its headers.
    #[cold]
    pub(in crate::router) fn trace_to_targets(&mut self, frame: &Frame<'_>) {
        if frame.message.subject.ends_with(TRACKED_SUFFIX) && !self.is_trace_only() {
            self.measure_remote_response(frame.message.subject);
        }
        for target in mem::take(&mut self.targets) {
            let (link, account, is_only) = (target.link, target.account, self.is_trace_only());
            let trace = self.active_trace();
            if target.renamed.is_some() && trace.untraced_links.contains(&link.id) {
                let headers = headers::with_destination(frame.message.headers, headers::DISABLED);
                self.write_to_target(target, frame, &headers);
                continue;
            }
            let is_in_other_account = trace.destination.0 != account;
            let supports_tracing =
                link.supports_headers && link.remote.as_ref().is_some_and(|it| it.traces_messages);
            if is_only && !supports_tracing {
                self.add_link_egress(link, Some(NOT_SENT_TO_OLD_SERVER));
                continue;
            }
            let send = |this: &mut Self, headers: &[u8]| {
                let hop =
                    this.add_link_egress(link, (!supports_tracing).then_some(SENT_TO_OLD_SERVER));
                this.write_to_target(target, frame, &headers::with_hop(headers, &hop));
            };
            match is_in_other_account {
                true => self.with_destination_in(account, frame.message.headers, send),
                false => send(self, frame.message.headers),
            }
        }
    }

    fn write_to_target(&mut self, target: ForwardTarget<'a>, frame: &Frame<'_>, headers: &[u8]) {
        self.targets.push(target);
        self.write_to_targets(&frame.with_headers(headers));
    }

    /// Calls `deliver` with `headers` whose destination is a new subject of `account`, which leads
    /// back to the present destination.
    fn with_destination_in<T>(
        &mut self,
        account: AccountId,
        headers: &[u8],
        deliver: impl FnOnce(&mut Self, &[u8]) -> T,
    ) -> T {
        let state = &self.router.accounts[account];
        let generated = state.new_reply(b"", &mut self.rng);
        let headers = headers::with_destination(headers, &generated);
        let trace = self.active_trace();
        let outer = mem::replace(&mut trace.destination, (account, generated));
        let hops_before = trace.report.hops;

        let result = deliver(self, &headers);

        let trace = self.active_trace();
        let (_, generated) = mem::replace(&mut trace.destination, outer.clone());
        if trace.report.hops > hops_before && !state.removed {
            let (account, reply) = outer;
            let mapping =
                ResponseMapping { account, reply, ends_on_empty: false, is_tracked: false };
            let limit =
                ReplyLimit { max_uses: None, ttl: Some(RETURN_TIME), use_resets_ttl: false };
            state.response_mappings.insert(generated, mapping, limit, self.sender.now);
        }
        result
    }

    fn untraced<T>(&mut self, deliver: impl FnOnce(&mut Self) -> T) -> T {
        let trace = self.trace.take();
        let result = deliver(self);
        self.trace = trace;
        result
    }

    fn active_trace(&mut self) -> &mut Trace {
        self.trace.as_mut().expect("the callers have checked that the message is traced")
    }

    fn add_event(&mut self, event: Event) {
        let date = self.router.date(self.sender.now);
        // Events count as output, or messages that are only traced would never end a call.
        self.out.size += event.size();
        self.active_trace().report.add(event, date);
    }

    fn add_client_egress(&mut self, subscription: &Subscription, error: Option<&'static str>) {
        let egress = self.egress_to(&self.router.peers[subscription.owner.get()], error);
        let pattern = self.router.pattern(subscription);
        let sub = text(self.active_trace().exporter_pattern.as_deref().unwrap_or(pattern));
        let queue = subscription.queue().map(|queue| text(queue)).unwrap_or_default();
        self.add_event(Event::Egress(Egress { sub, queue, ..egress }));
    }

    /// Counts a hop, and returns its name: this server's own hop, and the number of the link.
    fn add_link_egress(&mut self, link: &Peer, error: Option<&'static str>) -> String {
        let Trace { report, hop, .. } = self.active_trace();
        report.hops += 1;
        let hop =
            if hop.is_empty() { report.hops.to_string() } else { format!("{hop}.{}", report.hops) };
        let egress = Egress { hop: hop.clone(), ..self.egress_to(link, error) };
        self.add_event(Event::Egress(egress));
        hop
    }

    fn egress_to(&mut self, peer: &Peer, error: Option<&'static str>) -> Egress {
        let is_same_account = peer.carries(self.active_trace().report.account());
        let acc = if is_same_account { "" } else { self.router.account_name(peer.account) }.into();
        let [hop, sub, queue] = Default::default();
        Egress { to: peer.into(), hop, acc, sub, queue, error }
    }
}
