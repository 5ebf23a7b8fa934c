//! `/routez` and `/gatewayz`: the links to other servers.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use super::{Origin, Parameters, QueryError};
use crate::router::Router;

#[derive(Debug, Clone, Default, Deserialize)]
pub(crate) struct RoutezOptions {}

impl RoutezOptions {
    pub(super) fn read(url: Parameters<'_>) -> Result<Self, QueryError> {
        url.subs().map(|_| Self {})
    }
}

/// `{}`, which is how the Go server shows a part that is off.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Off {}

#[derive(Debug, Serialize)]
pub(crate) struct Routez {
    #[serde(flatten)]
    origin: Origin,
    server_name: String,
    num_routes: usize,
    routes: [Off; 0],
}

impl Routez {
    pub(super) fn new(origin: Origin, router: &Router) -> Self {
        Self { origin, server_name: router.name().into(), num_routes: 0, routes: [] }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Gatewayz {
    #[serde(flatten)]
    origin: Origin,
    outbound_gateways: Off,
    inbound_gateways: Off,
}

impl Gatewayz {
    pub(super) fn new(origin: Origin) -> Self {
        Self { origin, outbound_gateways: Off {}, inbound_gateways: Off {} }
    }
}
