//! Runs JetStream on a thread where it may wait for the disk.

mod capacity;
mod disk;
mod memory_limit;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;

use event_listener::Event;
use jiff::tz::TimeZone;
use nats_core::config;
use nats_core::parts::{JetStream, Query, Router, RouterView, Vitals};
use parking_lot::Mutex;

use self::disk::FolderDisk;
use self::worker::Worker;
use crate::StartError;
use crate::shared::Shared;

/// Runs between two steps, and returns what is to be done once the next step's mail is sent.
type Job = Box<dyn FnOnce(&mut JetStream) -> Box<dyn FnOnce() + Send> + Send>;

/// The way to JetStream from the rest of the driver.
#[derive(Default)]
pub(crate) struct Handle {
    /// `None` unless it runs.
    jobs: Mutex<Option<Vec<Job>>>,
    /// Signals each new job, and each that has ended.
    changed: Arc<Event>,
    /// What the last step found wrong, for health checks, which must not wait for a disk.
    fault: Mutex<Option<String>>,
}

impl Handle {
    /// Has `job` run on JetStream's thread, and waits for its result. `None` if JetStream is off.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut JetStream) -> T + Send + 'static,
    ) -> Option<T> {
        let answer = Arc::new(Mutex::new(None));
        let (slot, changed) = (answer.clone(), self.changed.clone());
        self.jobs.lock().as_mut()?.push(Box::new(move |machine| {
            let result = job(machine);
            Box::new(move || {
                *slot.lock() = Some(result);
                changed.notify(usize::MAX);
            })
        }));
        self.changed.notify(usize::MAX);
        loop {
            let changed = self.changed.listen();
            let result = answer.lock().take();
            if result.is_some() || self.jobs.lock().is_none() {
                return result;
            }
            changed.await;
        }
    }

    /// Tells the clients that wait for messages that the server is about to stop.
    pub(crate) async fn say_goodbye(&self) {
        self.ask(JetStream::handle_shutdown).await;
    }

    /// Why file streams take no messages, if they do not.
    pub(crate) fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    fn take_jobs(&self) -> Vec<Job> {
        self.jobs.lock().as_mut().map(std::mem::take).unwrap_or_default()
    }

    async fn has_jobs(&self) {
        loop {
            let changed = self.changed.listen();
            if self.jobs.lock().as_ref().is_some_and(|jobs| !jobs.is_empty()) {
                return;
            }
            changed.await;
        }
    }

    fn set_running(&self, is_running: bool) {
        *self.fault.lock() = (!is_running).then(|| "JetStream has stopped".into());
        *self.jobs.lock() = is_running.then(Vec::new);
        self.changed.notify(usize::MAX);
    }
}

struct SharedRouter(Arc<Shared>);

impl RouterView for SharedRouter {
    fn visit(&self, visitor: &mut dyn FnMut(&Router)) {
        visitor(&self.0.state.read().router);
    }
}

fn time_zone(name: &str) -> Option<TimeZone> {
    if name == "Local" { Some(TimeZone::system()) } else { TimeZone::get(name).ok() }
}

/// The store's own folder.
fn folder(settings: &config::JetStream) -> PathBuf {
    let parent = settings
        .store_dir
        .as_ref()
        .map_or_else(|| std::env::temp_dir().join("nats"), PathBuf::from);
    parent.join("jetstream")
}

/// Opens the store, if the options ask for JetStream. When this returns, its streams listen.
pub(crate) fn start(shared: &Arc<Shared>) -> Result<(), StartError> {
    let settings = shared.with_options(|options| options.jetstream.clone());
    if !settings.enabled {
        return Ok(());
    }
    log::info!(target: "natsd", "Starting JetStream");
    if settings.store_dir.is_none() {
        log::warn!(target: "natsd", "Temporary storage directory used, data could be lost on system reboot");
    }
    let failed = |cause: &dyn std::error::Error| StartError::JetStream { cause: cause.to_string() };
    let folder = folder(&settings);
    let disk = FolderDisk::open(&folder).map_err(|error| failed(&error))?;
    let capacity = capacity::measure(&folder);
    let mebibytes =
        |limit: Option<u64>, default| limit.unwrap_or(default) as f64 / f64::from(1 << 20);
    log::info!(target: "natsd", "  Max Memory:      {:.2} MB", mebibytes(settings.max_memory, capacity.memory));
    log::info!(target: "natsd", "  Max Storage:     {:.2} MB", mebibytes(settings.max_storage, capacity.storage));
    log::info!(target: "natsd", "  Store Directory: \"{}\"", folder.display());
    if let Some(domain) = &settings.domain {
        log::info!(target: "natsd", "  Domain:          {domain}");
    }

    let seed = shared.runtime.seed().map_err(StartError::Entropy)?;
    let router = Box::new(SharedRouter(shared.clone()));
    let machine = JetStream::open(Box::new(disk), router, capacity, seed, shared.now());
    let mut machine = machine.map_err(|error| failed(&error))?;
    machine.set_time_zones(time_zone);
    let mut worker = Box::new(Worker::new(shared, machine));
    worker.step();
    shared.spawn(worker.run());
    Ok(())
}

/// What monitoring shows of JetStream, if it runs.
pub(crate) async fn report(shared: &Shared, query: Query) -> Option<Vitals> {
    let folder = shared.with_options(|options| folder(&options.jetstream)).display().to_string();
    shared.jetstream.ask(move |machine| query.jetstream_report(machine, folder)).await
}
