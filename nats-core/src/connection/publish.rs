//! PUB and HPUB from a client, and the publish permission check. This is the hot path.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::input::{NextInput, Stop};
use super::match_cache::MatchCache;
use super::{Connection, Flags};
use crate::output::{Frame, Outbox};
use crate::protocol::header::Builder;
use crate::protocol::{ClientOp, Message, Parsed, PlainPub};
use crate::router::{
    ACK_PREFIX, Access, GATEWAY_REPLY_PREFIX, IMPORT_REPLY_PREFIX, InputStatus, Peer, Publisher,
    Sender,
};
use crate::state::ServerState;
use crate::subject;
use crate::types::{Time, Traffic};

/// Prefixes that only servers may publish to.
const RESERVED_SUBJECTS: [&[u8]; 2] = [GATEWAY_REPLY_PREFIX, b"$NRG."];

/// Prefixes that only servers may use in a reply subject.
const RESERVED_REPLIES: [&[u8]; 3] = [GATEWAY_REPLY_PREFIX, IMPORT_REPLY_PREFIX, ACK_PREFIX];

#[derive(Clone, Copy)]
enum PublishError {
    Invalid,
    Reserved,
    /// The user's permissions deny the subject. A response permission may still allow the message.
    NotPermitted,
}

impl Connection {
    /// Publishes the consecutive messages at the start of `input`, until another operation or a
    /// reason to stop.
    pub(super) fn handle_publishes<'i>(
        &mut self,
        input: &mut &'i [u8],
        access: &Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> NextInput<'i> {
        let router = access.router();
        let (options, limits, peer) =
            (router.options(), router.limits_of(self.id), router.peer(self.id));
        let account = router.account_of(self.id);
        let rate_limit = peer.compiled_grant.as_ref().and_then(|it| it.rate_limit.as_ref());
        let max_messages = rate_limit.map_or(u64::MAX, |rate_limit| rate_limit.available(now));
        let allows_fast_path =
            rate_limit.is_none() && !options.trace && !self.flags.contains(Flags::VERBOSE);
        let may_respond_mapped = peer.may_respond_to_mapped_reply(now);
        let echo = self.flags.contains(Flags::ECHO);
        let sender = Sender { id: self.id, echo, now };
        let mut publisher = Publisher::new(router, out, sender, self.rng.clone());
        let (mut cache, mut error) = (MatchCache::default(), None);
        let mut received = Traffic::default();
        let mut rest = *input;
        let mut next = loop {
            if publisher.is_full() {
                break NextInput::Stop(Stop::Yield(InputStatus::Again));
            }
            let (message, tail, after) = match PlainPub::parse(rest, &limits) {
                Some((plain, after)) => (plain.message, Some(plain.tail), after),
                None => match self.parse(rest, &limits) {
                    Ok(Parsed::Complete { op: ClientOp::Pub(message), len }) => {
                        (message, None, &rest[len..])
                    }
                    other => break NextInput::Parsed(other),
                },
            };
            if received.messages == max_messages {
                break NextInput::Stop(Stop::Pause(None));
            }
            let repeats = cache.is_for(message.subject);
            if !repeats {
                cache.map_and_set(account, message.subject, &mut publisher.rng);
                if may_respond_mapped {
                    let (subject, matches) = cache.subject_and_matches();
                    publisher.redirect_response((account, subject), Some(peer), matches);
                }
                error = self.check_publish_permission(message.subject, cache.subject(), peer);
                cache.may_use_fast_path = allows_fast_path && error.is_none();
            }
            let frame = &rest[..rest.len() - after.len()];
            rest = after;
            received.add_message(message.size());
            if options.trace {
                router.trace_input(publisher.out, self.id, &ClientOp::Pub(message));
            }
            if !error
                .is_some_and(|it| self.refuse_publish(it, &mut publisher, &cache, message, now))
            {
                self.publish(&mut publisher, &cache, message, tail);
            }
            if let (true, Some(tail), None) =
                (repeats && cache.may_use_fast_path, tail, message.reply)
            {
                let prefix = &frame[..frame.len() - tail.len()];
                received += cache.deliver_fast_path(&mut publisher, prefix, &mut rest, &limits);
            }
        };
        *input = rest;
        self.rng = publisher.finish(&mut self.deferred);
        if received.messages > 0 {
            router.count_received(self.id, received);
            peer.touch(now);
        }
        if let Some(rate_limit) = rate_limit {
            rate_limit.consume(received.messages, now);
            if let NextInput::Stop(Stop::Pause(until)) = &mut next {
                *until = Some(rate_limit.resume_at());
            }
        }
        next
    }

    /// Checks that the client may publish to `subject`, which the account's mappings turn into
    /// `mapped`. Returns the error if not.
    #[inline(always)]
    fn check_publish_permission(
        &self,
        subject: &[u8],
        mapped: &[u8],
        peer: &Peer,
    ) -> Option<PublishError> {
        // A message that a mapping drops is checked by its original subject.
        let checked = if mapped.is_empty() { subject } else { mapped };
        if self.flags.contains(Flags::PEDANTIC) && !subject::is_literal(subject) {
            Some(PublishError::Invalid)
        } else if has_any_prefix(checked, &RESERVED_SUBJECTS) {
            Some(PublishError::Reserved)
        } else if peer.permissions().is_some_and(|permissions| !permissions.allows_publish(checked))
        {
            Some(PublishError::NotPermitted)
        } else {
            None
        }
    }

    #[inline(always)]
    fn publish(
        &self,
        publisher: &mut Publisher<'_>,
        cache: &MatchCache<'_>,
        published: Message<'_>,
        tail: Option<&[u8]>,
    ) {
        let message = Message { subject: cache.subject(), ..published };
        if let Some(reply) = message.reply.filter(|reply| has_any_prefix(reply, &RESERVED_REPLIES))
        {
            let text = permissions_violation("Publish with Reply of", reply);
            return self.refuse_message(publisher, cache, published, &text);
        }
        let delivered = if !message.headers.is_empty()
            && publisher.router.account_of(self.id).may_trace(message.headers)
        {
            let Some(delivered) = self.publish_traced(publisher, cache, published) else { return };
            delivered
        } else {
            self.acknowledge(publisher.out);
            !cache.matches.is_empty()
                && publisher.deliver(&cache.matches, Frame::new(message, tail))
        };
        if let (false, Some(reply)) = (delivered, message.reply)
            && self.flags.contains(Flags::NO_RESPONDERS)
        {
            report_no_responders(publisher, message.subject, reply);
        }
    }

    /// Sends the client the `-ERR` for `error` and returns true, unless a response permission
    /// allows the message.
    #[inline(never)]
    fn refuse_publish(
        &self,
        error: PublishError,
        publisher: &mut Publisher<'_>,
        cache: &MatchCache<'_>,
        published: Message<'_>,
        now: Time,
    ) -> bool {
        let (router, subject) = (publisher.router, cache.subject());
        match error {
            PublishError::NotPermitted
                if router.peer(self.id).consume_response_permission(subject, now) =>
            {
                return false;
            }
            PublishError::NotPermitted | PublishError::Reserved => {
                let text = permissions_violation("Publish to", subject);
                self.refuse_message(publisher, cache, published, &text);
            }
            PublishError::Invalid => self.refuse(router, publisher.out, "Invalid Publish Subject"),
        }
        true
    }
}

#[cold]
pub(super) fn may_publish(peer: &Peer, subject: &[u8]) -> bool {
    !has_any_prefix(subject, &RESERVED_SUBJECTS)
        && peer.permissions().is_none_or(|permissions| permissions.allows_publish(subject))
}

#[inline(always)]
fn has_any_prefix(subject: &[u8], prefixes: &[&[u8]]) -> bool {
    prefixes.iter().any(|prefix| subject.starts_with(prefix))
}

#[cold]
pub(super) fn permissions_violation(action: &str, subject: &[u8]) -> String {
    format!("Permissions Violation for {action} {:?}", String::from_utf8_lossy(subject))
}

#[cold]
fn report_no_responders(publisher: &mut Publisher<'_>, subject: &[u8], reply: &[u8]) {
    let buffer = &mut Vec::with_capacity(subject.len() + 32);
    let headers = Builder::status(buffer, 503).add_bytes("Nats-Subject", subject).finish();
    publisher.send_to_self(Message::new(reply, b"").with_headers(headers));
}
