//! Message tracing: each server that a traced message reaches publishes a report of what it did.
//!
//! `headers` reads and rewrites the trace headers, `delivery` records the events, `streams` holds a
//! report until its streams have handled the message, and `report` encodes it.

mod delivery;
mod headers;
mod report;
mod streams;

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

#[cfg(feature = "jetstream")]
pub(crate) use self::report::StreamEvent;
pub(super) use self::streams::WaitingReports;

use self::headers::{Destination, TraceHeaders};
use self::report::{Event, Report, text};
use super::{ACK_PREFIX, AccountState, Matches, Publisher, frame_from_link};
use crate::output::TraceId;
use crate::protocol::Message;
use crate::subject;
use crate::types::{AccountId, ConnectionId};

/// The trace of the message that is being delivered.
#[derive(Debug)]
pub(crate) struct Trace {
    report: Report,
    /// Whether the message is only reported on, and not delivered.
    is_only: bool,
    /// The `Nats-Trace-Hop` that the message arrived with. Empty on the first server.
    hop: String,
    /// Where reports go from the account that the message is in now. Behind a service import, this
    /// is a generated subject that leads back to the report's destination.
    destination: (AccountId, Arc<[u8]>),
    /// While a stream import delivers: the importer's pattern, as the exporter's subjects.
    exporter_pattern: Option<Vec<u8>>,
    /// The links that get the message through a stream import without `allow_trace`.
    untraced_links: Vec<ConnectionId>,
    /// The links whose permissions have refused the message.
    refused_links: Vec<ConnectionId>,
    /// The id under which the report will wait for streams, and the number of those.
    streams: Option<(TraceId, usize)>,
}

/// What the headers of an incoming message ask for.
#[derive(Debug)]
pub(crate) struct TraceRequest {
    trace: Option<Box<Trace>>,
    /// The header block to deliver, if it differs from the one that was published.
    headers: Option<Vec<u8>>,
}

/// Why a message with trace headers is not delivered.
#[derive(Debug)]
pub(crate) enum TraceRefusal {
    /// The sender may not publish to this destination.
    Denied(Vec<u8>),
    /// The message is only for a trace, which cannot be reported.
    Unreportable,
}

impl AccountState {
    /// Whether a message with these `headers` needs [`Publisher::read_trace_request`].
    #[inline(never)]
    pub(crate) fn may_trace(&self, headers: &[u8]) -> bool {
        headers::has_trace_header(headers, self.config.msg_trace.is_some())
    }
}

impl Publisher<'_> {
    /// Decides whether to trace a message that was `published` in `account`. `mapped` is its new
    /// subject if a mapping applies, and `may_publish` checks the sender's permission.
    #[cold]
    pub(crate) fn read_trace_request(
        &mut self,
        account: &AccountState,
        (published, mapped): (Message<'_>, Option<&[u8]>),
        may_publish: impl FnOnce(&[u8]) -> bool,
    ) -> Result<TraceRequest, TraceRefusal> {
        let (router, peer) = (self.router, self.router.peer(self.sender.id));
        let read = TraceHeaders::read(published.headers);
        let headers = headers::with_one_destination(published.headers);
        let disabled = || {
            let headers = headers::with_destination(published.headers, headers::DISABLED);
            Ok(TraceRequest { trace: None, headers: Some(headers) })
        };
        // A consumer's delivery is never traced. Its destination is unchecked, so that must not stay.
        let is_delivery =
            !peer.is_client() && published.reply.is_some_and(|it| it.starts_with(ACK_PREFIX));
        let settings = account.config.msg_trace.as_ref().filter(|_| !is_delivery);
        let (destination, is_only) = match (read.destination, settings) {
            (Destination::Named(_), _) if is_delivery => return disabled(),
            (Destination::Named(destination), _) => (destination, read.is_only),
            (Destination::OfAccount, Some(settings)) => {
                // Only the first server samples. The header tells the others not to trace.
                if peer.is_client() && self.rng.u8(..100) >= settings.sampling {
                    return disabled();
                }
                (settings.destination.as_bytes(), false)
            }
            (Destination::OfAccount, None) | (Destination::None, _) => {
                return Ok(TraceRequest { trace: None, headers });
            }
        };
        let is_valid =
            subject::is_literal(destination) && !destination.iter().any(u8::is_ascii_whitespace);
        // A server without tracing passes on a destination that its client may not publish to, or
        // that a client of another account has named.
        let is_unchecked = read.destination != Destination::OfAccount
            && peer.remote.as_ref().is_some_and(|remote| !remote.traces_messages);
        if read.has_origin_account || is_unchecked || !is_valid {
            return match (is_only, is_valid) {
                (true, _) => Err(TraceRefusal::Unreportable),
                (false, true) => disabled(),
                (false, false) => Ok(TraceRequest { trace: None, headers }),
            };
        }
        if !may_publish(destination) {
            return Err(TraceRefusal::Denied(destination.into()));
        }
        let mut report = Report::new((account.id, destination), &published, read.encoding);
        let date = router.date(self.sender.now);
        let (acc, subj) = (account.config.name.clone(), text(published.subject));
        report.add(Event::Ingress { from: peer.into(), acc, subj, error: None }, date);
        if let Some(mapped) = mapped {
            report.add(Event::Mapping { to: text(mapped) }, date);
        }
        let trace = Trace {
            report,
            is_only,
            hop: if peer.is_client() { String::new() } else { text(read.hop) },
            destination: (account.id, destination.into()),
            exporter_pattern: None,
            untraced_links: Vec::new(),
            refused_links: Vec::new(),
            streams: None,
        };
        Ok(TraceRequest { trace: Some(Box::new(trace)), headers })
    }

    /// Like [`deliver`](Self::deliver), and then publishes the report if `request` asks for one.
    #[cold]
    pub(crate) fn deliver_traced(
        &mut self,
        matches: &Matches<'_>,
        message: Message<'_>,
        TraceRequest { trace, headers }: TraceRequest,
    ) -> bool {
        let message = message.with_headers(headers.as_deref().unwrap_or(message.headers));
        self.trace = trace;
        let delivered = self.deliver_cold(matches, frame_from_link(message, None));
        match self.trace.take().map(|trace| (trace.streams, trace.report)) {
            // The message is still in the outbox, so no stream can have handled it.
            Some((Some(streams), report)) => {
                let waiting = &self.router.waiting_reports;
                if let Some(mut report) = waiting.insert(streams, report, self.sender.now) {
                    report.truncated = true;
                    self.publish_report(report);
                }
            }
            Some((None, report)) => self.publish_report(report),
            None => {}
        }
        delivered
    }

    /// Reports that a message was refused with `error`, if `request` asks for a report. `size`
    /// includes any part of the message that was not read.
    #[cold]
    pub(crate) fn report_refusal(&mut self, request: TraceRequest, size: usize, error: &str) {
        if let Some(mut trace) = request.trace {
            trace.report.set_refusal(size, error);
            self.publish_report(trace.report);
        }
    }

    fn publish_report(&mut self, report: Report) {
        if let Some(report) = report.finish(self.router, self.sender.now) {
            self.publish_as_server(report.account, report.message());
        }
    }
}
