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

pub(crate) fn start(_: &Shared, disk: OpenDisk) -> Result<(), StartError> {
    match disk {}
}

pub(crate) async fn report(_: &Shared, _: Query) -> Option<RuntimeStats> {
    None
}
