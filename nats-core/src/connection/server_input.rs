//! Messages and interest from another server.

use alloc::string::String;

use super::Connection;
use super::input::Stop;
use super::match_cache::MatchCache;
use crate::cluster::{LinkContext, LinkError};
use crate::output::Outbox;
use crate::protocol::{
    HEADER_ALLOWANCE, Limits, LinkOp, LinkScope, Message, ParseError, Parsed, PlainPub, Queues,
    Verbs,
};
use crate::router::{
    ACK_PREFIX, Access, AccountState, Ingress, InputStatus, Peer, PendingTraffic, Prefixes,
    Publisher, Relation, Router, Sender, TRACKED_SUFFIX, frame_from_link,
};
use crate::state::ServerState;
use crate::subject;
use crate::types::{CloseReason, Level, Time, Traffic};

/// The maximum control line from a server, whose INFO lists addresses and whose messages list queue
/// groups.
const MAX_LINK_LINE: usize = 256 << 10;

impl Connection {
    /// Delivers the messages at the start of an open link's `input`. Returns the next parse result,
    /// or the reason to stop.
    pub(super) fn handle_link_messages<'i>(
        &mut self,
        input: &mut &'i [u8],
        access: &Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Result<Result<Parsed<LinkOp<'i>>, ParseError>, Stop> {
        let router = access.router();
        let peer = router.peer(self.id);
        let remote = peer.remote.as_ref().expect("the link is open");
        let (relation, dialect) = (remote.relation, remote.dialect());
        let verbs = if remote.member.is_some() && remote.gateway.is_none() {
            Verbs::FROM_MEMBER
        } else {
            Verbs::from_link(dialect)
        };
        let max_payload = match relation {
            // Another member may have a higher `max_payload`, such as during a rolling config
            // change.
            Relation::Route | Relation::OutboundGateway | Relation::InboundGateway => {
                router.options().max_pending
            }
            Relation::Leaf | Relation::Hub => router.limits_of(self.id).max_payload,
        };
        let limits = Limits::new(MAX_LINK_LINE, max_payload.saturating_add(HEADER_ALLOWANCE));
        let traces = router.options().trace;
        let sender = Sender { id: self.id, echo: true, now };
        let mut publisher = Publisher::new(router, out, sender, self.rng.clone());
        let (mut cache, mut account, mut is_permitted) = (MatchCache::default(), None, false);
        let (mut account_state, mut follows_mapped_response) = (None, false);
        let mut received = Traffic::default();
        let (is_gateway, mut by_account) = (remote.gateway.is_some(), PendingTraffic::default());
        let next = loop {
            if publisher.is_full() {
                break Err(Stop::Yield(InputStatus::Again));
            }
            let (scope, queues, permissions, message, tail, after) =
                match PlainPub::parse_relayed(input, dialect, &limits) {
                    Some((scope, plain, after)) => {
                        (scope, Queues::default(), &[][..], plain.message, Some(plain.tail), after)
                    }
                    None => match LinkOp::parse(input, dialect, verbs, &limits) {
                        Ok(Parsed::Complete {
                            op: LinkOp::Msg { scope, queues, message, permissions },
                            len,
                        }) => (scope, queues, permissions, message, None, &input[len..]),
                        Ok(Parsed::Complete { op: op @ LinkOp::MemberData(bytes), len }) => {
                            router.trace_link_op(publisher.out, self.id, "<<-", &op, input);
                            router.receive_from_member(self.id, bytes, publisher.out);
                            *input = &input[len..];
                            continue;
                        }
                        other => break Ok(other),
                    },
                };
            if traces {
                let op = LinkOp::Msg { scope, queues, message, permissions };
                router.trace_link_op(publisher.out, self.id, "<<-", &op, input);
            }
            let ((prefixes, message), tail) = match Prefixes::may_be_in(&message) {
                true => (Prefixes::remove_from(message), None),
                false => ((Prefixes::default(), message), tail),
            };
            // The matches of a mapped response depend on its prefix, so they serve no other message.
            let is_mapped_response = prefixes.subject.is_some();
            let repeats = !(follows_mapped_response || is_mapped_response)
                && cache.is_for(message.subject)
                && account == scope.account;
            follows_mapped_response = is_mapped_response;
            if !repeats {
                account = scope.account;
                account_state = account_of(router, (peer, relation), scope);
                match account_state {
                    None => cache = MatchCache::default(),
                    // In a cluster, only the server that first receives a message applies mappings.
                    Some(account)
                        if relation.applies_imports()
                            || router.keeps_domain(relation, message.subject) =>
                    {
                        cache.set(account, message.subject)
                    }
                    Some(account) => {
                        cache.map_and_set(account, message.subject, &mut publisher.rng);
                    }
                }
                is_permitted =
                    peer.permissions().is_none_or(|it| it.allows_publish(message.subject));
                cache.may_use_fast_path = is_permitted && !traces;
            }
            let frame = &input[..input.len() - after.len()];
            *input = after;
            received.add_message(message.size());
            let mut of_account = (account_state.filter(|_| is_gateway))
                .map(|account| by_account.of(&account.gateway_counters.received));
            if let Some(total) = &mut of_account {
                total.add_message(message.size());
            }
            if !is_permitted && !peer.consume_response_permission(message.subject, now) {
                self.log_denied_publish(router, publisher.out, message.subject);
                if let Some(account) =
                    traced_in(account_state, relation, message.headers, message.reply)
                {
                    self.relay_traced(&mut publisher, (account, &cache), (message, false));
                }
                continue;
            }
            // The remote server chose the queue groups for the unmapped subject. If it chose none
            // for a mapped message, this server chooses.
            let queues = (!cache.is_mapped() || !queues.0.is_empty()).then_some(queues);
            let origin = scope.origin.or(remote.origin.as_deref());
            publisher.ingress = Some(Ingress {
                relation,
                origin,
                queues,
                permissions,
                reply_prefix: prefixes.reply,
                is_returned_response: false,
            });
            if let (Some(prefix), Some(account)) = (prefixes.subject, account_state) {
                let (subject, matches) = cache.subject_and_matches();
                publisher.route_mapped_response((account, prefix), subject, matches);
            }
            if let Some(reply) = message.reply.filter(|reply| reply.ends_with(TRACKED_SUFFIX))
                && let Some(account) = account_state
            {
                publisher.track_remote_request(account, reply);
            }
            if let Some(account) =
                traced_in(account_state, relation, message.headers, message.reply)
            {
                self.relay_traced(&mut publisher, (account, &cache), (message, true));
                continue;
            }
            let routed = Message { subject: cache.subject(), ..message };
            if prefixes.reply.is_some() {
                publisher.deliver_cold(&cache.matches, frame_from_link(routed, None));
                continue;
            }
            publisher.deliver(&cache.matches, frame_from_link(routed, tail));
            if let (true, Some(tail), None) =
                (repeats && cache.may_use_fast_path, tail, message.reply)
            {
                let prefix = &frame[..frame.len() - tail.len()];
                let traffic = cache.deliver_fast_path(&mut publisher, prefix, input, &limits);
                received += traffic;
                if let Some(total) = of_account {
                    *total += traffic;
                }
            }
        };
        self.rng = publisher.finish(&mut self.deferred);
        if received.messages > 0 {
            router.count_received(self.id, received);
            peer.touch(now);
        }
        next
    }

    #[cold]
    fn log_denied_publish(&self, router: &Router, out: &mut Outbox, subject: &[u8]) {
        let subject = String::from_utf8_lossy(subject);
        router.log(
            out,
            Level::Debug,
            self.id,
            format_args!("Not permitted to publish to {subject:?}"),
        );
    }
}

/// Applies a [`LinkOp::Interest`].
pub(super) fn handle_interest(
    cx: &mut LinkContext<'_>,
    scope: LinkScope<'_>,
    (pattern, queue, weight): (&[u8], Option<&[u8]>, u32),
) -> Result<(), LinkError> {
    let refuse = |cause| LinkError::sent_to_remote(CloseReason::ProtocolViolation, cause);
    if !subject::is_valid(pattern) {
        return Err(refuse("Invalid Subscription"));
    }
    let account = match scope.account.map(str::from_utf8) {
        None => cx.peer().account,
        // Keep interest for an unknown account: the account may be loaded later, and the remote
        // server does not resend interest.
        Some(Ok(name)) => {
            cx.router.reserve_account(name).ok_or_else(|| refuse("Too Many Accounts"))?
        }
        Some(Err(_)) => return Err(refuse("Invalid Account")),
    };
    cx.router.set_remote_interest(cx.id, (account, scope.origin), pattern, queue, weight);
    Ok(())
}

/// Returns `account` if a message in it may be traced. A consumer's delivery from a route or
/// gateway is passed on as it is, since any trace headers in it are those of the stored message.
#[inline(always)]
fn traced_in<'a>(
    account: Option<&'a AccountState>,
    relation: Relation,
    headers: &[u8],
    reply: Option<&[u8]>,
) -> Option<&'a AccountState> {
    let is_delivery = || reply.is_some_and(|reply| reply.starts_with(ACK_PREFIX));
    if headers.is_empty() || (relation.applies_imports() && is_delivery()) {
        return None;
    }
    account.filter(|account| account.may_trace(headers))
}

/// The account of a message from a link, if this server knows that account.
fn account_of<'a>(
    router: &'a Router,
    (link, relation): (&Peer, Relation),
    scope: LinkScope<'_>,
) -> Option<&'a AccountState> {
    let id = match (scope.account.map(str::from_utf8), relation) {
        (None, _) => link.account,
        // The subscribers may be on other members, which alone have loaded the account.
        (Some(name), Relation::InboundGateway) => return router.reserved_account(name.ok()?),
        (Some(name), _) => router.account_id(name.ok()?)?,
    };
    Some(router.account_state(id))
}
