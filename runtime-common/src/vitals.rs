//! The driver's share of the server's reports.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use cpu_time::ProcessTime;
use nats_core::Time;
use nats_core::parts::{Query, Report, Survey, Vitals};
use parking_lot::Mutex;

use crate::shared::Shared;

/// The shortest time over which the use of the processor is averaged.
const CPU_WINDOW: Duration = Duration::from_millis(500);

/// What the driver counts. The process is measured only when somebody asks.
#[derive(Debug)]
pub(crate) struct Meters {
    stalls: AtomicU64,
    pub(crate) http_requests: Mutex<BTreeMap<&'static str, u64>>,
    cpu: Mutex<CpuSample>,
    cores: OnceLock<usize>,
}

#[derive(Debug)]
struct CpuSample {
    at: Time,
    used: Duration,
    /// The use between the sample before and this one.
    percent: f64,
}

impl Meters {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            stalls: AtomicU64::new(0),
            http_requests: Mutex::default(),
            cpu: Mutex::new(CpuSample { at: now, used: cpu_time(), percent: 0.0 }),
            cores: OnceLock::new(),
        }
    }

    /// Counts a pause of a publisher for a subscriber that is behind.
    pub(crate) fn count_stall(&self) {
        self.stalls.fetch_add(1, Relaxed);
    }

    fn cpu_percent(&self, used: Duration, now: Time) -> f64 {
        let mut last = self.cpu.lock();
        if now - last.at >= CPU_WINDOW {
            let share = used.saturating_sub(last.used).div_duration_f64(now - last.at);
            *last = CpuSample { at: now, used, percent: (share * 1000.0).round() / 10.0 };
        }
        last.percent
    }
}

fn cpu_time() -> Duration {
    ProcessTime::try_now().map_or(Duration::ZERO, |time| time.as_duration())
}

impl Shared {
    /// Runs `work` on a blocking thread, with fresh vitals. JetStream is asked only with a `query`.
    pub(crate) async fn with_vitals<T: Send + 'static>(
        self: &Arc<Self>,
        query: Option<Query>,
        work: impl FnOnce(&Self, Vitals) -> T + Send + 'static,
    ) -> T {
        let jetstream = match query {
            Some(query) => crate::jetstream::report(self, query).await,
            None => None,
        };
        let shared = self.clone();
        self.blocking(move || work(&shared, shared.measure(jetstream.unwrap_or_default()))).await
    }

    /// Adds the figures of the process to what JetStream gave.
    fn measure(&self, mut vitals: Vitals) -> Vitals {
        let (meters, used) = (&self.meters, cpu_time());
        vitals.memory = memory_stats::memory_stats().map_or(0, |it| it.physical_mem as u64);
        vitals.cpu = meters.cpu_percent(used, self.now());
        vitals.cpu_seconds = used.as_secs_f64();
        vitals.cores =
            *meters.cores.get_or_init(|| thread::available_parallelism().map_or(1, Into::into));
        vitals.expiries = self.transports.expiries();
        vitals.stalls = meters.stalls.load(Relaxed);
        vitals.jetstream_fault = self.jetstream.fault();
        vitals.http_requests = meters.http_requests.lock().clone();
        vitals
    }

    /// Runs a survey to its end. This takes long on a busy server, so it is for a blocking thread.
    pub(crate) fn complete(&self, mut survey: Survey) -> Report {
        while !survey.is_complete() {
            self.read(|state, out, now| {
                let pending = |id| state.links.get(id).update(|queue| queue.pending());
                survey.advance(&state.server.router, pending, out, now);
            });
        }
        survey.finish()
    }
}
