//! Opens JetStream's store, and gives other tasks access to JetStream.

mod handover;
mod store;
mod worker;

use std::sync::{Arc, Weak};

use async_channel::Sender;
use nats_core::config::{Options, Store};
use nats_core::parts::steps::JetStreamRequest;
use nats_core::parts::{
    Capacity, JetStream, JetStreamReportBuilder, OpenStore, Query, Router, RouterView, RuntimeStats,
};
use parking_lot::Mutex;

pub(crate) use self::handover::close_stopping_store;
pub(crate) use self::store::OpenDisk;
use self::worker::Worker;
use crate::StartError;
use crate::internal::CommandSender;
use crate::shared::Shared;
use crate::thread_buffers::log_event;

/// A request to JetStream from another task, and the channel that it is handed back on.
type Command = (Sender<JetStreamRequest>, JetStreamRequest);

/// The driver's access to JetStream from other tasks.
#[derive(Default)]
pub(crate) struct JetStreamHandle(Mutex<Option<Arc<Running>>>);

struct Running {
    commands: CommandSender<Command>,
    /// The folder as reports show it. Empty for a store in memory.
    folder: String,
    is_persistent: bool,
    worker: Weak<Worker>,
}

impl Running {
    /// Sends a request, and waits until it is done. Returns `None` if JetStream has stopped.
    async fn request(&self, request: JetStreamRequest) -> Option<JetStreamRequest> {
        let (reply, receiver) = async_channel::bounded(1);
        self.commands.send((reply, request));
        receiver.recv().await.ok()
    }
}

impl JetStreamHandle {
    /// `None` if JetStream is disabled.
    fn running(&self) -> Option<Arc<Running>> {
        self.0.lock().clone()
    }

    /// Notifies the clients with waiting pull requests that the server is about to stop.
    pub(crate) async fn announce_shutdown(&self) {
        if let Some(running) = self.running() {
            running.request(JetStreamRequest::Shutdown).await;
        }
    }

    /// Stops JetStream with no further write, and releases the store. Waits for the jobs that are
    /// running.
    pub(crate) fn abandon_store(&self) {
        if let Some(worker) = self.running().and_then(|running| running.worker.upgrade()) {
            worker.abandon_store();
        }
    }

    /// Removes a store that goes with the server.
    pub(crate) fn remove_private_store(&self) {
        if self.running().is_some_and(|running| !running.is_persistent) {
            self.abandon_store();
        }
    }
}

struct SharedRouter(Arc<Shared>);

impl RouterView for SharedRouter {
    fn visit(&self, visitor: &mut dyn FnMut(&Router)) {
        visitor(&self.0.state.read().server.router);
    }
}

/// A store that has been read, and that JetStream can start on.
pub(crate) struct LoadedStore {
    disk: OpenDisk,
    store: OpenStore,
    capacity: Capacity,
}

/// Reads the store for `options`, which the server need not have yet.
pub(crate) fn load(
    shared: &Shared,
    options: &Options,
    disk: OpenDisk,
) -> Result<LoadedStore, StartError> {
    let settings = &options.jetstream;
    log::info!(target: &shared.log_target, "Starting JetStream");
    if settings.store == Store::Persistent && settings.store_dir.is_none() {
        log::warn!(target: &shared.log_target, "Temporary storage directory used, data could be lost on system reboot");
    }
    match disk.folder.as_ref().map(|folder| folder.display()) {
        Some(folder) => log::info!(target: &shared.log_target, "  Store Directory: \"{folder}\""),
        None => {
            log::info!(target: &shared.log_target, "  Store Directory: none, files are kept in memory")
        }
    }
    if let Some(domain) = &settings.domain {
        log::info!(target: &shared.log_target, "  Domain:          {domain}");
    }
    if settings.key.is_some() {
        log::info!(target: &shared.log_target, "  Encryption:      {}", settings.cipher);
    }

    let seed = shared.runtime.seed().map_err(StartError::Entropy)?;
    let mut log = |event| log_event(shared, event);
    let store = OpenStore::load(&*disk.disk, seed, options, shared.date(), &mut log)
        .map_err(|error| StartError::JetStream { cause: error.to_string() })?;
    let capacity = Capacity::new(shared.limits.memory, store.disk_capacity());
    let mebibytes =
        |limit: Option<u64>, default| limit.unwrap_or(default) as f64 / f64::from(1 << 20);
    log::info!(target: &shared.log_target, "  Max Memory:      {:.2} MB", mebibytes(settings.max_memory, capacity.memory));
    log::info!(target: &shared.log_target, "  Max Storage:     {:.2} MB", mebibytes(settings.max_storage, capacity.storage));
    Ok(LoadedStore { disk, store, capacity })
}

/// Starts JetStream. When this returns, the streams have subscribed to their subjects.
pub(crate) fn start(shared: &Arc<Shared>, LoadedStore { disk, store, capacity }: LoadedStore) {
    let router = Box::new(SharedRouter(shared.clone()));
    let mut machine = JetStream::new(store, router, capacity, shared.now());
    let zones_shared = shared.clone();
    machine.set_time_zones(move |name| {
        Some(zones_shared.runtime.time_zone((name != "Local").then_some(name)).ok()?.0)
    });

    let persistent_folder = disk.persistent_folder().map(Into::into);
    let folder = disk.folder.as_ref().map(|folder| folder.display().to_string());
    let worker = Worker::start(shared, machine, disk);
    *shared.jetstream.0.lock() = Some(Arc::new(Running {
        commands: worker.command_sender(),
        folder: folder.unwrap_or_default(),
        is_persistent: persistent_folder.is_some(),
        worker: Arc::downgrade(&worker),
    }));
    if let Some(folder) = persistent_folder {
        handover::register(folder, shared.tasks.clone(), Arc::downgrade(&worker));
    }
    worker.spawn_task();
}

/// Stops JetStream while the server goes on. When this returns, the store is closed and unlocked.
pub(crate) fn stop(shared: &Shared) {
    let running = shared.jetstream.0.lock().take();
    if let Some(worker) = running.and_then(|running| running.worker.upgrade()) {
        log::info!(target: &shared.log_target, "Initiating JetStream Shutdown...");
        worker.turn_off();
        log::info!(target: &shared.log_target, "JetStream Shutdown");
    }
}

/// JetStream's part of a monitoring report, or `None` if JetStream is not running.
pub(crate) async fn report(shared: &Shared, query: Query) -> Option<RuntimeStats> {
    let running = shared.jetstream.running()?;
    let builder = Box::new(JetStreamReportBuilder::new(query, running.folder.clone()));
    running.request(JetStreamRequest::Report(builder)).await?.into_report()
}
