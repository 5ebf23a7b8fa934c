//! `/gatewayz`, which is empty, as there are no gateways.

use serde::Serialize;

use super::Origin;

/// `{}`, which is how the Go server shows a part that is off.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Off {}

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
