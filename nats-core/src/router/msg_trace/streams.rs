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

/// The most reports that wait. Beyond that, the oldest is dropped.
const MAX_WAITING: usize = 1 << 16;

/// The time after which a report may be dropped, since its message was lost with JetStream's queue.
const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(in crate::router) struct WaitingReports {
    last_number: AtomicU32,
    reports: ShortLock<BTreeMap<TraceId, Waiting>>,
}

#[derive(Debug)]
#[cfg_attr(not(feature = "jetstream"), expect(dead_code, reason = "only a stream ends the wait"))]
struct Waiting {
    report: Report,
    streams_left: usize,
    expiry: Time,
}

impl WaitingReports {
    pub(super) fn new_id(&self, is_trace_only: bool) -> TraceId {
        TraceId::new(self.last_number.fetch_add(1, Relaxed), is_trace_only)
    }

    pub(super) fn insert(&self, (id, streams_left): (TraceId, usize), report: Report, now: Time) {
        let waiting = Waiting { report, streams_left, expiry: now + MAX_WAIT };
        // The dropped report is freed after the lock is released.
        let _dropped = self.reports.with(|reports| {
            let is_full = reports.len() == MAX_WAITING;
            let oldest = reports.first_entry().filter(|it| is_full || it.get().expiry < now);
            let dropped = oldest.map(|oldest| oldest.remove());
            reports.insert(id, waiting);
            dropped
        });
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
        let finished = self.waiting_reports.reports.with(|reports| {
            let waiting = reports.get_mut(&id)?;
            if let Some(event) = event {
                waiting.report.add(Event::Stream(event), self.date(now));
            }
            waiting.streams_left -= 1;
            if waiting.streams_left == 0 { reports.remove(&id) } else { None }
        });
        finished?.report.finish(self, now)
    }
}
