//! Messages with trace headers, from clients and from links. None of this is on the hot path.

use alloc::string::String;

use super::Connection;
use super::match_cache::MatchCache;
use super::publish::{may_publish, permissions_violation};
use crate::output::Outbox;
use crate::protocol::Message;
use crate::router::{AccountState, Publisher, Router, Sender, TraceRefusal, TraceRequest};
use crate::types::{Level, Time};

impl Connection {
    /// Delivers a client's message that may be traced. Returns whether a subscription has received
    /// it, or `None` if it was refused.
    #[cold]
    pub(super) fn publish_traced(
        &self,
        publisher: &mut Publisher<'_>,
        cache: &MatchCache<'_>,
        published: Message<'_>,
    ) -> Option<bool> {
        let request = self.read_client_trace(publisher, published, cache.mapped()).ok()?;
        self.acknowledge(publisher.out);
        let message = Message { subject: cache.subject(), ..published };
        Some(publisher.deliver_traced(&cache.matches, message, request))
    }

    /// Sends a client the permissions violation `text` for `published`, and reports that to the
    /// message's trace if it has one.
    #[cold]
    pub(super) fn refuse_message(
        &self,
        publisher: &mut Publisher<'_>,
        cache: &MatchCache<'_>,
        published: Message<'_>,
        text: &str,
    ) {
        let router = publisher.router;
        let request = (router.account_of(self.id).may_trace(published.headers))
            .then(|| self.read_client_trace(publisher, published, cache.mapped()));
        if !matches!(request, Some(Err(TraceRefusal::Denied(_)))) {
            self.report_violation(router, publisher.out, text);
        }
        if let Some(Ok(request)) = request {
            publisher.report_refusal(request, published.size(), text);
        }
    }

    /// Reports to the trace of the message that starts `input`, whose `size` is above the limit. The
    /// connection closes at once, so only the headers that have already arrived are read.
    #[cold]
    pub(super) fn trace_too_large(
        &mut self,
        (input, size): (&[u8], usize),
        router: &Router,
        out: &mut Outbox,
        now: Time,
    ) {
        let Some(message) = start_of_hpub(input) else { return };
        let sender = Sender { id: self.id, echo: true, now };
        let mut publisher = Publisher::new(router, out, sender, self.rng.clone());
        if let Ok(request) = self.read_client_trace(&mut publisher, message, None) {
            publisher.report_refusal(request, size, "maximum payload exceeded");
        }
        self.rng = publisher.finish(&mut self.deferred);
    }

    /// Sends the client an error if it may not publish to the destination of its trace.
    fn read_client_trace(
        &self,
        publisher: &mut Publisher<'_>,
        published: Message<'_>,
        mapped: Option<&[u8]>,
    ) -> Result<TraceRequest, TraceRefusal> {
        let router = publisher.router;
        let is_allowed = |subject: &[u8]| may_publish(router.peer(self.id), subject);
        let request = publisher.read_trace_request(
            router.account_of(self.id),
            (published, mapped),
            is_allowed,
        );
        if let Err(TraceRefusal::Denied(destination)) = &request {
            let text = permissions_violation("Publish to", destination);
            self.report_violation(router, publisher.out, &text);
        }
        request
    }

    /// Delivers a message from a link that may be traced. Unless it `is_permitted`, only reports
    /// that.
    #[cold]
    pub(super) fn relay_traced(
        &self,
        publisher: &mut Publisher<'_>,
        (account, cache): (&AccountState, &MatchCache<'_>),
        (published, is_permitted): (Message<'_>, bool),
    ) {
        let router = publisher.router;
        let is_allowed = |subject: &[u8]| may_publish(router.peer(self.id), subject);
        match publisher.read_trace_request(account, (published, cache.mapped()), is_allowed) {
            Ok(request) if is_permitted => {
                let message = Message { subject: cache.subject(), ..published };
                publisher.deliver_traced(&cache.matches, message, request);
            }
            Ok(request) => {
                let text = permissions_violation("Publish to", published.subject);
                publisher.report_refusal(request, published.size(), &text);
            }
            Err(TraceRefusal::Denied(destination)) => {
                let text = String::from_utf8_lossy(&destination);
                let line = format_args!("Publish Violation - Trace destination {text:?}");
                router.log(publisher.out, Level::Error, self.id, line);
            }
            Err(TraceRefusal::Unreportable) => {}
        }
    }
}

/// The subject and the complete header lines of an HPUB whose control line is valid.
fn start_of_hpub(input: &[u8]) -> Option<Message<'_>> {
    let (line, rest) = input.split_at(memchr::memchr(b'\n', input)? + 1);
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    words.next().filter(|verb| verb.eq_ignore_ascii_case(b"HPUB"))?;
    let subject = words.next()?;
    let header_size: usize = str::from_utf8(words.nth_back(1)?).ok()?.parse().ok()?;
    let headers = &rest[..header_size.min(rest.len())];
    Some(Message::new(subject, b"").with_headers(&headers[..=memchr::memrchr(b'\n', headers)?]))
}
