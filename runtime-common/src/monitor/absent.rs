//! Stubs for a build without the `monitoring` feature.

use std::net::SocketAddr;
use std::sync::Arc;

use nats_core::config::Options;

use crate::shared::Shared;
use crate::{Runtime, StartError};

pub(crate) enum Monitor {}

impl Monitor {
    pub(crate) fn bind(_: &dyn Runtime, _: &mut Options) -> Result<Option<Self>, StartError> {
        Ok(None)
    }

    pub(crate) fn serve(self, _: &Arc<Shared>) -> SocketAddr {
        match self {}
    }
}
