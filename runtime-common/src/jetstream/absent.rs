//! Stubs for a build without the `jetstream` feature.

use nats_core::config::Options;
use nats_core::parts::{Query, RuntimeStats};

use crate::shared::Shared;
use crate::{Runtime, StartError};

#[derive(Default)]
pub(crate) struct JetStreamHandle {}

impl JetStreamHandle {
    pub(crate) async fn announce_shutdown(&self) {}

    pub(crate) fn abandon_store(&self) {}

    pub(crate) fn remove_private_store(&self) {}
}

pub(crate) enum OpenDisk {}

impl OpenDisk {
    pub(crate) fn open(_: &dyn Runtime, _: &Options) -> Result<Option<Self>, StartError> {
        Ok(None)
    }
}

pub(crate) enum LoadedStore {}

pub(crate) fn load(_: &Shared, _: &Options, disk: OpenDisk) -> Result<LoadedStore, StartError> {
    match disk {}
}

pub(crate) fn start(_: &Shared, store: LoadedStore) {
    match store {}
}

pub(crate) fn stop(_: &Shared) {}

pub(crate) async fn report(_: &Shared, _: Query) -> Option<RuntimeStats> {
    None
}
