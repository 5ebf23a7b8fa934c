//! Opens JetStream's store, and gives other tasks access to JetStream.

mod handover;
mod store;
mod worker;

use std::sync::{Arc, OnceLock, Weak};

use async_channel::Sender;
use nats_core::config::Store;
use nats_core::parts::steps::JetStreamRequest;
use nats_core::parts::{
    Capacity, JetStream, JetStreamReportBuilder, OpenStore, Query, Router, RouterView, RuntimeStats,
};

pub(crate) use self::handover::close_stopping_store;
pub(crate) use self::store::OpenDisk;
use self::worker::Worker;
use crate::StartError;
use crate::internal::CommandSender;
use crate::shared::Shared;

/// A request to JetStream from another task, and the channel that it is handed back on.
type Command = (Sender<JetStreamRequest>, JetStreamRequest);

/// The driver's access to JetStream from other tasks.
#[derive(Default)]
pub(crate) struct JetStreamHandle {
    /// Unset if JetStream is disabled.
    commands: OnceLock<CommandSender<Command>>,
    store: OnceLock<StoreHandle>,
}

struct StoreHandle {
    /// The folder as reports show it. Empty for a store in memory.
    folder: String,
    is_persistent: bool,
    worker: Weak<Worker>,
}

impl JetStreamHandle {
    /// Sends a request, and waits until it is done. Returns `None` if JetStream is disabled or has
    /// stopped.
    async fn request(&self, request: JetStreamRequest) -> Option<JetStreamRequest> {
        let (reply, receiver) = async_channel::bounded(1);
        self.commands.get()?.send((reply, request));
        receiver.recv().await.ok()
    }

    /// Notifies the clients with waiting pull requests that the server is about to stop.
    pub(crate) async fn announce_shutdown(&self) {
        self.request(JetStreamRequest::Shutdown).await;
    }

    /// Stops JetStream with no further write, and releases the store. Waits for the jobs that are
    /// running.
    pub(crate) fn abandon_store(&self) {
        if let Some(worker) = self.store.get().and_then(|store| store.worker.upgrade()) {
            worker.abandon_store();
        }
    }

    /// Removes a store that goes with the server.
    pub(crate) fn remove_private_store(&self) {
        if self.store.get().is_some_and(|store| !store.is_persistent) {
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

/// Loads the store. When this returns, the streams have subscribed to their subjects.
pub(crate) fn start(shared: &Arc<Shared>, disk: OpenDisk) -> Result<(), StartError> {
    let settings = shared.with_options(|options| options.jetstream.clone());
    log::info!(target: &shared.log_target, "Starting JetStream");
    if settings.store == Store::Persistent && settings.store_dir.is_none() {
        log::warn!(target: &shared.log_target, "Temporary storage directory used, data could be lost on system reboot");
    }
    let capacity = Capacity::new(shared.limits.memory, disk.disk.capacity());
    let mebibytes =
        |limit: Option<u64>, default| limit.unwrap_or(default) as f64 / f64::from(1 << 20);
    log::info!(target: &shared.log_target, "  Max Memory:      {:.2} MB", mebibytes(settings.max_memory, capacity.memory));
    log::info!(target: &shared.log_target, "  Max Storage:     {:.2} MB", mebibytes(settings.max_storage, capacity.storage));
    let folder = disk.folder.as_ref().map(|folder| folder.display().to_string());
    match &folder {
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
    let router = Box::new(SharedRouter(shared.clone()));
    let store = OpenStore::open(&*disk.disk, seed, &settings)
        .and_then(|store| shared.with_options(|options| store.check(options)))
        .map_err(|error| StartError::JetStream { cause: error.to_string() })?;
    let mut machine = JetStream::new(store, router, capacity, shared.now());
    let zones_shared = shared.clone();
    machine.set_time_zones(move |name| {
        Some(zones_shared.runtime.time_zone((name != "Local").then_some(name)).ok()?.0)
    });

    let persistent_folder = disk.persistent_folder().map(Into::into);
    let worker = Worker::start(shared, machine, disk);
    shared.jetstream.store.get_or_init(|| StoreHandle {
        folder: folder.unwrap_or_default(),
        is_persistent: persistent_folder.is_some(),
        worker: Arc::downgrade(&worker),
    });
    if let Some(folder) = persistent_folder {
        handover::register(folder, shared.tasks.clone(), Arc::downgrade(&worker));
    }
    worker.spawn_task();
    Ok(())
}

/// JetStream's part of a monitoring report, or `None` if JetStream is not running.
pub(crate) async fn report(shared: &Shared, query: Query) -> Option<RuntimeStats> {
    let folder = shared.jetstream.store.get()?.folder.clone();
    let builder = Box::new(JetStreamReportBuilder::new(query, folder));
    shared.jetstream.request(JetStreamRequest::Report(builder)).await?.into_report()
}
