//! Opens JetStream's store, and gives other tasks access to JetStream.

mod capacity;

mod worker;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use async_channel::Sender;
use jiff::tz::TimeZone;
use nats_core::config;
use nats_core::parts::steps::JetStreamRequest;
use nats_core::parts::{
    JetStream, JetStreamReportBuilder, OpenStore, Query, Router, RouterView, RuntimeStats,
};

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
}

struct SharedRouter(Arc<Shared>);

impl RouterView for SharedRouter {
    fn visit(&self, visitor: &mut dyn FnMut(&Router)) {
        visitor(&self.0.state.read().server.router);
    }
}

fn time_zone(name: &str) -> Option<TimeZone> {
    if name == "Local" { Some(TimeZone::system()) } else { TimeZone::get(name).ok() }
}

/// The store's directory: `jetstream` under `store_dir`.
fn folder(settings: &config::JetStream) -> PathBuf {
    let parent = settings
        .store_dir
        .as_ref()
        .map_or_else(|| std::env::temp_dir().join("nats"), PathBuf::from);
    parent.join("jetstream")
}

/// Opens the store, if JetStream is enabled. When this returns, the streams have subscribed to
/// their subjects.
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
    let disk = shared.runtime.open_disk(&folder).map_err(|error| failed(&error))?;
    let capacity = capacity::measure(&*disk);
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
    let store = OpenStore::open(&*disk, seed).map_err(|error| failed(&error))?;
    let mut machine = JetStream::new(store, router, capacity, shared.now());
    machine.set_time_zones(time_zone);
    shared.spawn(Worker::start(shared, machine, disk).run());
    Ok(())
}

/// JetStream's part of a monitoring report, or `None` if JetStream is not running.
pub(crate) async fn report(shared: &Shared, query: Query) -> Option<RuntimeStats> {
    let folder = shared.with_options(|options| folder(&options.jetstream)).display().to_string();
    let builder = Box::new(JetStreamReportBuilder::new(query, folder));
    shared.jetstream.request(JetStreamRequest::Report(builder)).await?.into_report()
}
