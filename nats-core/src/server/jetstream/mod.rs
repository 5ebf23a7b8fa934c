//! The JetStream of a [`Server`], and its disk jobs.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::string::ToString;
use alloc::sync::Arc;
use alloc::vec::Vec;

use spin::{Mutex, RwLock};

use super::driver::LocalDriver;
use super::{Host, Server};
use crate::config::{ConfigError, Options, Store};
use crate::jetstream::{Capacity, JetStream, OpenStore, RouterView};
use crate::monitor::{JetStreamReportBuilder, Query};
use crate::output::Signals;
use crate::router::Router;
use crate::state::ServerState;
use crate::steps::{JetStreamRequest, JetStreamSteps};
use crate::store::{Disk, MemoryDisk, StoreJob, StoreOutcome};
use crate::types::Time;

/// The size of the disk that [`Server::new`] keeps in memory, unless the options have a size.
const MEMORY_DISK_SIZE: u64 = 1 << 30;

/// JetStream's work on its disk. Jobs may run on any thread, at the same time, and end in any order.
#[derive(Debug)]
#[must_use = "the server waits for the outcome of each job"]
pub struct DiskJob(StoreJob);

/// The result of a [`DiskJob`], for [`Server::handle_disk_outcome`].
#[derive(Debug)]
#[must_use = "the server waits for the outcome of each job"]
pub struct DiskOutcome(StoreOutcome);

impl DiskJob {
    /// Does the work on the disk that the server was created with, and blocks until it is done.
    pub fn run(self, disk: &dyn Disk) -> DiskOutcome {
        DiskOutcome(self.0.run(disk))
    }
}

/// `None` if JetStream is disabled, or has closed its store. The lock only makes the server `Sync`.
#[derive(Debug, Default)]
pub(super) struct LocalJetStream(Mutex<Option<Box<Running>>>);

#[derive(Debug)]
struct Running {
    steps: JetStreamSteps<()>,
    /// The jobs that the caller has yet to take.
    jobs: VecDeque<StoreJob>,
    /// If set, the server runs its jobs on this disk itself.
    own_disk: Option<MemoryDisk>,
}

impl Running {
    fn is_due(&self, driver: &LocalDriver) -> bool {
        driver.queues.has_input(self.steps.id())
            || self.steps.next_step().is_some_and(|due| due <= driver.now)
    }

    fn finish_job(&mut self, outcome: StoreOutcome, driver: &mut LocalDriver) {
        self.jobs.extend(self.steps.finish_job(outcome, driver));
        if self.steps.needs_step() {
            driver.queues.signal(self.steps.id(), Signals::COMMAND);
        }
    }
}

impl LocalJetStream {
    /// Asks for JetStream's part of a report. Returns false if JetStream is not running.
    pub(super) fn request_report(&mut self, query: Query, driver: &mut LocalDriver) -> bool {
        let store_dir = driver.state.read().router.options().jetstream.store_dir.clone();
        let builder = JetStreamReportBuilder::new(query, store_dir.unwrap_or_default());
        self.request(JetStreamRequest::Report(Box::new(builder)))
    }

    /// Asks to end the waiting pull requests. Returns false if JetStream is not running.
    pub(super) fn request_shutdown(&mut self) -> bool {
        self.request(JetStreamRequest::Shutdown)
    }

    pub(super) fn poll_timeout(&self, driver: &LocalDriver) -> Option<Time> {
        let running = self.0.lock();
        let running = running.as_ref()?;
        if running.is_due(driver) { Some(driver.now) } else { running.steps.next_step() }
    }

    pub(super) fn is_running(&self) -> bool {
        self.0.lock().is_some()
    }

    fn request(&mut self, request: JetStreamRequest) -> bool {
        self.0.get_mut().as_mut().map(|running| running.steps.request((), request)).is_some()
    }
}

struct SharedRouter(Arc<RwLock<ServerState>>);

impl RouterView for SharedRouter {
    fn visit(&self, visitor: &mut dyn FnMut(&Router)) {
        visitor(&self.0.read().router);
    }
}

/// JetStream on the caller's disk. Needs the feature `jetstream`.
impl Server {
    /// Like [`new`](Self::new), but if the options enable JetStream, its store is on `disk`. Reads
    /// the store, or creates one, before it returns. Later disk work comes from
    /// [`poll_disk_job`](Self::poll_disk_job).
    ///
    /// No other server may use the disk meanwhile. `store_dir` only appears in reports.
    pub fn with_disk(
        options: Options,
        seed: [u8; 32],
        disk: &dyn Disk,
        now: Time,
    ) -> Result<Self, ConfigError> {
        if options.jetstream.enabled && matches!(options.jetstream.store, Store::Memory { .. }) {
            let error = ConfigError::new("cannot be in memory on a given disk");
            return Err(error.within("jetstream.store"));
        }
        Self::on_host(options, seed, Host::default(), disk, now)
    }

    /// Returns the next job for the disk that was passed to [`with_disk`](Self::with_disk).
    pub fn poll_disk_job(&mut self) -> Option<DiskJob> {
        self.jetstream.0.get_mut().as_mut()?.jobs.pop_front().map(DiskJob)
    }

    /// Processes the result of a job that this server has returned.
    pub fn handle_disk_outcome(&mut self, outcome: DiskOutcome, now: Time) {
        self.call(now, |server| {
            if let Some(running) = server.jetstream.0.get_mut() {
                running.finish_job(outcome.0, &mut server.driver);
            }
            server.handle_jetstream_replies();
        });
    }

    /// Whether JetStream has work that the last call has left unfinished.
    #[cfg(feature = "testing")]
    pub(crate) fn has_work(&self) -> bool {
        self.jetstream.0.lock().as_ref().is_some_and(|running| running.is_due(&self.driver))
    }

    pub(crate) fn on_host(
        options: Options,
        seed: [u8; 32],
        host: Host,
        disk: &dyn Disk,
        now: Time,
    ) -> Result<Self, ConfigError> {
        Self::start(options, seed, host, now, |server, seed| {
            server.start_jetstream(disk, None, seed)
        })
    }

    pub(super) fn start_jetstream_in_memory(&mut self, seed: [u8; 32]) -> Result<(), ConfigError> {
        if self.configured.jetstream.store_dir.is_some() {
            let error = ConfigError::new("needs a disk: use `Server::with_disk`");
            return Err(error.within("store_dir").within("jetstream"));
        }
        let disk = MemoryDisk::new(match self.configured.jetstream.store {
            Store::Memory { capacity } => capacity,
            Store::Persistent | Store::Temporary => MEMORY_DISK_SIZE,
        });
        self.start_jetstream(&disk.clone(), Some(disk), seed)
    }

    fn start_jetstream(
        &mut self,
        disk: &dyn Disk,
        own_disk: Option<MemoryDisk>,
        seed: [u8; 32],
    ) -> Result<(), ConfigError> {
        if self.configured.jetstream.clustered == Some(true) && !cfg!(feature = "replication") {
            let error = ConfigError::new("needs the Cargo feature `replication`");
            return Err(error.within("clustered").within("jetstream"));
        }
        let date = self.driver.state.read().router.date(self.driver.now);
        let date = Time::from_unix_nanos(date.unix_nanos());
        let mut log = |event| self.driver.events.push_back(event);
        let store = OpenStore::load(disk, seed, &self.configured, date, &mut log)
            .map_err(|error| ConfigError::new(error.to_string()).within("jetstream"))?;
        let router = Box::new(SharedRouter(self.driver.state.clone()));
        let capacity = Capacity::new(None, store.disk_capacity());
        let machine = JetStream::new(store, router, capacity, self.driver.now);
        let mut steps = JetStreamSteps::new(machine, &mut self.driver);
        steps.start_streams(disk, &mut self.driver);
        let running = Running { steps, jobs: VecDeque::new(), own_disk };
        *self.jetstream.0.get_mut() = Some(Box::new(running));
        Ok(())
    }

    /// Runs a step of JetStream. Returns false if none is due.
    pub(super) fn run_jetstream(&mut self) -> bool {
        let (slot, driver) = (self.jetstream.0.get_mut(), &mut self.driver);
        let Some(running) = slot else { return false };
        let is_stopping = driver.state.read().router.is_stopping();
        let has_just_stopped = is_stopping && running.steps.is_serving();
        if !running.is_due(driver) && !has_just_stopped {
            return false;
        }
        running.jobs.extend(running.steps.serve(is_stopping, driver));
        while let Some(disk) = &running.own_disk
            && let Some(job) = running.jobs.pop_front()
        {
            running.finish_job(job.run(disk), driver);
        }
        self.handle_jetstream_replies();
        self.jetstream.0.get_mut().take_if(|running| running.steps.is_closed());
        true
    }

    fn handle_jetstream_replies(&mut self) {
        let running = self.jetstream.0.get_mut().iter_mut();
        for ((), request) in running.flat_map(|it| it.steps.replies()).collect::<Vec<_>>() {
            match request {
                JetStreamRequest::Report(builder) => self.finish_system_work(builder.finish()),
                JetStreamRequest::Shutdown => self.stop(),
            }
        }
    }
}
