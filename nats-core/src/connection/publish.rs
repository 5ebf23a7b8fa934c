//! PUB and HPUB: the hot path.

use alloc::format;
use alloc::string::String;

use super::{Connection, Flags};
use crate::output::{Frame, Outbox};
use crate::protocol::{ClientOp, Message, ParseError, Parsed, PlainPub};
use crate::router::{Matches, Publisher, Router};
use crate::{Time, Traffic, subject};

/// The most output that is gathered before it is written: about what stays in a core's cache.
const WRITE_AFTER: usize = 384 << 10;

/// Prefixes that only servers may publish to.
const RESERVED_SUBJECTS: [&[u8]; 2] = [b"_GR_.", b"$NRG."];

/// Prefixes that only servers may ask for replies on.
const RESERVED_REPLIES: [&[u8]; 3] = [b"_GR_.", b"_R_.", b"$JS.ACK."];

/// What a run of publishes has worked out for its latest subject.
#[derive(Default)]
struct Route<'a> {
    subject: &'a [u8],
    matches: Matches<'a>,
    refusal: Option<String>,
}

impl Connection {
    /// Publishes the messages at the start of `input`, and returns what follows them, or `None`
    /// if the outbox is full.
    pub(super) fn publish_run<'i>(
        &mut self,
        input: &mut &'i [u8],
        router: &Router,
        out: &mut Outbox,
        now: Time,
    ) -> Result<Option<Parsed<ClientOp<'i>>>, ParseError> {
        let (options, limits) = (router.options(), router.limits());
        let allowance = WRITE_AFTER.min(options.max_pending / 16);
        let echo = self.flags.contains(Flags::ECHO);
        let mut publisher = Publisher::new(router, out, self.id, echo, self.rng.u64(..));
        let mut route = Route::default();
        let mut received = Traffic::default();
        let mut rest = *input;
        let next = loop {
            if publisher.out.is_full(allowance) {
                break Ok(None);
            }
            let (message, tail, after) = match PlainPub::parse(rest, &limits) {
                Some((plain, after)) => (plain.message, Some(plain.tail), after),
                None => match self.parse(rest, router) {
                    Ok(Parsed::Complete { op: ClientOp::Pub(message), len }) => {
                        (message, None, &rest[len..])
                    }
                    other => break other.map(Some),
                },
            };
            rest = after;
            received.add_message(message.size());
            if options.trace {
                router.trace_input(publisher.out, self.id, &ClientOp::Pub(message));
            }
            if message.subject != route.subject {
                route.subject = message.subject;
                route.refusal = self.subject_refusal(message.subject);
                route.matches.find(router, message.subject);
            }
            self.publish(&mut publisher, &route, message, tail);
        };
        *input = rest;
        if received.messages > 0 {
            router.count_received(self.id, received);
            router.peer(self.id).touch(now);
        }
        next
    }

    #[inline(always)]
    fn publish(
        &self,
        publisher: &mut Publisher<'_>,
        route: &Route<'_>,
        message: Message<'_>,
        tail: Option<&[u8]>,
    ) {
        if let Some(refusal) = &route.refusal {
            return self.refuse(publisher.router, publisher.out, refusal);
        }
        if let Some(reply) = message.reply.filter(|reply| has_any_prefix(reply, &RESERVED_REPLIES))
        {
            let text = violation("Publish with Reply of", reply);
            return self.refuse(publisher.router, publisher.out, &text);
        }
        self.acknowledge(publisher.out);
        let delivered = !route.matches.is_empty()
            && publisher.deliver(&route.matches, Frame::new(message, tail));
        if let (false, Some(reply)) = (delivered, message.reply)
            && self.flags.contains(Flags::NO_RESPONDERS)
        {
            report_no_responders(publisher, message.subject, reply);
        }
    }

    #[inline]
    fn subject_refusal(&self, subject: &[u8]) -> Option<String> {
        if self.flags.contains(Flags::PEDANTIC) && !subject::is_literal(subject) {
            Some("Invalid Publish Subject".into())
        } else if has_any_prefix(subject, &RESERVED_SUBJECTS) {
            Some(violation("Publish to", subject))
        } else {
            None
        }
    }
}

#[inline(always)]
fn has_any_prefix(subject: &[u8], prefixes: &[&[u8]]) -> bool {
    prefixes.iter().any(|prefix| subject.starts_with(prefix))
}

#[cold]
pub(super) fn violation(action: &str, subject: &[u8]) -> String {
    format!("Permissions Violation for {action} {:?}", String::from_utf8_lossy(subject))
}

#[cold]
fn report_no_responders(publisher: &mut Publisher<'_>, subject: &[u8], reply: &[u8]) {
    let headers = [b"NATS/1.0 503\r\nNats-Subject: ", subject, b"\r\n\r\n"].concat();
    publisher.answer_self(Message::new(reply, b"").with_headers(&headers));
}
