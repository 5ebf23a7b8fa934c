//! The reports that wait for streams to handle their messages.

use alloc::collections::BTreeMap;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;

use super::report::Report;
use crate::output::TraceId;
use crate::router::short_lock::ShortLock;
use crate::types::Time;
#[cfg(feature = "jetstream")]
use {
    super::report::{Event, StreamEvent},
    crate::router::Router,
    crate::router::internal_clients::ServerMessage,
};

/// The most memory for the reports that wait.
const MAX_SIZE: usize = 64 << 20;

/// The time after which a report may be dropped, since its message was lost with JetStream's queue.
const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(in crate::router) struct WaitingReports {
    last_number: AtomicU32,
    table: ShortLock<Table>,
}

#[derive(Debug, Default)]
struct Table {
    reports: BTreeMap<TraceId, Waiting>,
    /// The sum of the sizes in `reports`.
    size: usize,
}

impl Table {
    fn remove(&mut self, id: TraceId) -> Option<Waiting> {
        self.reports.remove(&id).inspect(|waiting| self.size -= waiting.size)
    }
}

#[derive(Debug)]
#[cfg_attr(not(feature = "jetstream"), expect(dead_code, reason = "only a stream ends the wait"))]
struct Waiting {
    report: Report,
    size: usize,
    streams_left: usize,
    expiry: Time,
}

impl WaitingReports {
    pub(super) fn new_id(&self, is_trace_only: bool) -> TraceId {
        TraceId::new(self.last_number.fetch_add(1, Relaxed), is_trace_only)
    }

    /// Returns the report if there is no room for it.
    pub(super) fn insert(
        &self,
        (id, streams_left): (TraceId, usize),
        report: Report,
        now: Time,
    ) -> Option<Report> {
        let waiting = Waiting { size: report.size(), report, streams_left, expiry: now + MAX_WAIT };
        // The expired report is freed after the lock is released.
        let (_expired, refused) = self.table.with(|table| {
            let oldest = table.reports.first_key_value().filter(|(_, it)| it.expiry < now);
            let expired = oldest.map(|(id, _)| *id).and_then(|id| table.remove(id));
            if table.size + waiting.size > MAX_SIZE {
                return (expired, Some(waiting.report));
            }
            table.size += waiting.size;
            table.reports.insert(id, waiting);
            (expired, None)
        });
        refused
    }
}

#[cfg(feature = "jetstream")]
impl Router {
    /// Records that a stream has handled the message of a trace. `event` is `None` if the stream is
    /// gone. Returns the report to publish, once it waits for no other stream.
    pub(crate) fn finish_stream_trace(
        &self,
        id: TraceId,
        event: Option<StreamEvent>,
        now: Time,
    ) -> Option<ServerMessage> {
        let finished = self.waiting_reports.table.with(|table| {
            let waiting = table.reports.get_mut(&id)?;
            if let Some(event) = event {
                waiting.report.add(Event::Stream(event), self.date(now));
            }
            waiting.streams_left -= 1;
            if waiting.streams_left == 0 { table.remove(id) } else { None }
        });
        finished?.report.finish(self, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Message;
    use crate::router::msg_trace::report::Encoding;
    use crate::types::AccountId;

    #[test]
    fn reports_beyond_the_size_limit_are_returned_until_others_expire() {
        let (waiting, start) = (WaitingReports::default(), Time::UNIX_EPOCH);
        let destination = alloc::vec![b'd'; MAX_SIZE / 4];
        let waits = |now| {
            let to = (AccountId::GLOBAL, &destination[..]);
            let report = Report::new(to, &Message::new(b"s", b""), Encoding::None);
            waiting.insert((waiting.new_id(false), 1), report, now).is_none()
        };
        assert_eq!([start; 4].map(waits), [true, true, true, false]);
        assert_eq!([start + 2 * MAX_WAIT; 4].map(waits), [true, true, true, false]);
    }
}
