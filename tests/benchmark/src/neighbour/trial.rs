//! One measurement of one load on one server.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

use super::{
    disk::SyncTimer,
    probe::{Neighbour, Probe},
};
use crate::{
    client::Client,
    load::{Api, Inbox},
    metric::{Metric, Sample},
    server::Server,
};

/// The time over which a server's CPU use is compared with a limit, to see whether it is quiet.
const QUIET: Duration = Duration::from_millis(100);

/// The limit after a set-up. A server that syncs file after file uses little more.
const IDLE_CPU: Duration = Duration::from_millis(3);

/// The limit after a load, which leaves room for the neighbour's requests.
const NEIGHBOUR_CPU: Duration = Duration::from_millis(20);

/// The longest wait for a server to become quiet.
const MAX_SETTLE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Trial<'a> {
    pub(super) server: &'a mut Server,
    pub(super) deadline: Instant,
    probe: Probe,
    /// With the longest sync before the set-up. `None` if the neighbour does not need the disk.
    disk: Option<(SyncTimer, f64)>,
}

impl<'a> Trial<'a> {
    pub(super) fn new(server: &'a mut Server, probe: Probe, deadline: Instant) -> Result<Self> {
        probe.prepare(server)?;
        let mut disk = None;
        if probe == Probe::Publish {
            let timer = SyncTimer::new(server.directory())?;
            let idle = timer.longest_now()?;
            disk = Some((timer, idle));
        }
        Ok(Self { server, deadline, probe, disk })
    }

    /// A connection for the load, which fails once the trial's time is up.
    pub(super) fn api(&self) -> Result<Api> {
        self.api_on(self.server.connect()?)
    }

    pub(super) fn api_on(&self, client: Client) -> Result<Api> {
        Ok(Api { inbox: Inbox::new(client)?.until(self.deadline) })
    }

    /// Measures `work`, which returns how many operations it did. The server is quiet before the
    /// neighbour starts.
    pub(super) fn measure(&self, work: impl FnOnce() -> Result<u64>) -> Result<Sample> {
        self.settle(IDLE_CPU)?;
        self.measure_at_once(work)
    }

    /// Like [`Self::measure`], for a load that includes what the server is already doing. A server
    /// may reply first and do the work later, so the neighbour goes on until the server is quiet.
    pub(super) fn measure_at_once(&self, work: impl FnOnce() -> Result<u64>) -> Result<Sample> {
        self.beside_neighbour(|| {
            let (cpu, start) = (self.server.cpu()?, Instant::now());
            let operations = work()? as f64;
            let time = start.elapsed();
            self.settle(NEIGHBOUR_CPU)?;
            Ok(Sample::from([
                (Metric::Time, time.as_secs_f64() / operations),
                (Metric::Cpu, (self.server.cpu()? - cpu).as_secs_f64() / operations),
            ]))
        })
    }

    /// Runs the neighbour for just as long as `work`, and adds its waits to the sample of `work`.
    pub(super) fn beside_neighbour(&self, work: impl FnOnce() -> Result<Sample>) -> Result<Sample> {
        let neighbour = Neighbour::connect(self.server, self.probe, self.deadline)?;
        self.server.reset_peak_memory()?;
        let (start, stop) = (Instant::now(), &AtomicBool::new(false));
        thread::scope(|scope| {
            let waits = scope.spawn(move || neighbour.run(start, stop));
            let disk = (self.disk.as_ref())
                .map(|(timer, idle)| (scope.spawn(|| timer.longest_until(stop)), *idle));
            let sample = work();
            stop.store(true, Relaxed);

            let mut sample = sample.context("the load failed")?;
            let waits = waits.join().expect("the neighbour does not panic")?;
            sample.insert(Metric::P999, waits.percentiles()[&Metric::P999]);
            sample.insert(Metric::Longest, waits.longest());
            sample.insert(Metric::Memory, self.server.peak_resident_bytes()?);
            if let Some((loaded, idle)) = disk {
                sample.insert(Metric::DiskIdle, idle);
                sample.insert(Metric::DiskLoaded, loaded.join().expect("syncing does not panic")?);
            }
            Ok(sample)
        })
    }

    fn settle(&self, limit: Duration) -> Result<()> {
        let end = Instant::now() + MAX_SETTLE;
        loop {
            let before = self.server.cpu()?;
            thread::sleep(QUIET);
            if self.server.cpu()? - before < limit || Instant::now() >= end {
                return Ok(());
            }
        }
    }
}
