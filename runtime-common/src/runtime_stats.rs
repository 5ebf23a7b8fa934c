//! Collects the driver's statistics for monitoring reports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nats_core::Time;
use nats_core::parts::{ClusterHealth, Query, RuntimeStats};
use parking_lot::Mutex;

use crate::runtime::ProcessUsage;
use crate::shared::Shared;

/// The shortest interval over which CPU usage is averaged.
const CPU_WINDOW: Duration = Duration::from_millis(500);

/// The driver's counters. CPU and memory usage are measured only when a report needs them.
#[derive(Debug)]
pub(crate) struct DriverCounters {
    stalls: AtomicU64,
    pub(crate) http_requests: Mutex<BTreeMap<&'static str, u64>>,
    /// The error that has made a client's write to JetStream fail, while it lasts. Cached for health
    /// checks, which must not wait for the disk.
    pub(crate) jetstream_fault: Mutex<Option<String>>,
    pub(crate) cluster_health: Mutex<ClusterHealth>,
    cpu: Mutex<CpuSample>,
}

#[derive(Debug)]
struct CpuSample {
    at: Time,
    used: Duration,
    /// The CPU usage between the previous sample and this one.
    percent: f64,
}

impl DriverCounters {
    pub(crate) fn new(usage: ProcessUsage, now: Time) -> Self {
        Self {
            stalls: AtomicU64::new(0),
            http_requests: Mutex::default(),
            jetstream_fault: Mutex::default(),
            cluster_health: Mutex::default(),
            cpu: Mutex::new(CpuSample { at: now, used: usage.cpu_time, percent: 0.0 }),
        }
    }

    /// Counts one pause of a publisher for a congested subscriber.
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

impl Shared {
    /// Runs `work` on a blocking thread, with current statistics. They include JetStream's only if
    /// there is a `query`.
    pub(crate) async fn with_runtime_stats<T: Send + 'static>(
        self: &Arc<Self>,
        query: Option<Query>,
        work: impl FnOnce(&Self, RuntimeStats) -> T + Send + 'static,
    ) -> T {
        let jetstream = match query {
            Some(query) => crate::jetstream::report(self, query).await,
            None => None,
        };
        let shared = self.clone();
        self.blocking(move || work(&shared, shared.measure(jetstream.unwrap_or_default()))).await
    }

    /// Adds the process and driver statistics to those from JetStream.
    fn measure(&self, mut runtime_stats: RuntimeStats) -> RuntimeStats {
        let (counters, usage) = (&self.counters, self.runtime.process_usage());
        runtime_stats.memory = usage.memory;
        runtime_stats.cpu = counters.cpu_percent(usage.cpu_time, self.now());
        runtime_stats.cpu_seconds = usage.cpu_time.as_secs_f64();
        runtime_stats.cores = self.limits.cores.get();
        runtime_stats.cert_expiry = self.transports.cert_expiry();
        runtime_stats.ocsp_cache = self.transports.ocsp.cache_stats();
        runtime_stats.stalls = counters.stalls.load(Relaxed);
        runtime_stats.pending_total = self.backlogs.total.bytes();
        runtime_stats.max_pending_total = self.backlogs.total.limit();
        runtime_stats.jetstream_fault = counters.jetstream_fault.lock().clone();
        runtime_stats.cluster_health = *counters.cluster_health.lock();
        runtime_stats.http_requests = counters.http_requests.lock().clone();
        runtime_stats
    }
}
