//! Stubs for a build without the `jetstream` feature.

use nats_core::parts::{Query, RuntimeStats};

use crate::StartError;
use crate::shared::Shared;

#[derive(Default)]
pub(crate) struct JetStreamHandle {}

impl JetStreamHandle {
    pub(crate) async fn announce_shutdown(&self) {}
}

pub(crate) fn start(_: &Shared) -> Result<(), StartError> {
    Ok(())
}

pub(crate) async fn report(_: &Shared, _: Query) -> Option<RuntimeStats> {
    None
}
