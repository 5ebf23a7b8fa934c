//! Stands in for JetStream in a build without it.

use nats_core::parts::{Query, Vitals};

use crate::StartError;
use crate::shared::Shared;

#[derive(Default)]
pub(crate) struct Handle {}

impl Handle {
    pub(crate) async fn announce_shutdown(&self) {}

    pub(crate) fn fault(&self) -> Option<String> {
        None
    }
}

pub(crate) fn start(_: &Shared) -> Result<(), StartError> {
    Ok(())
}

pub(crate) async fn report(_: &Shared, _: Query) -> Option<Vitals> {
    None
}
