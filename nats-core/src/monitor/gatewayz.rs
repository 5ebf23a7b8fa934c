//! `/gatewayz`. The report is always empty, since natsd has no gateways.

use serde::Serialize;

use super::ReportHeader;

/// Serializes as `{}`, which is how the Go server reports a disabled feature.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Disabled {}

#[derive(Debug, Serialize)]
pub(crate) struct Gatewayz {
    #[serde(flatten)]
    header: ReportHeader,
    outbound_gateways: Disabled,
    inbound_gateways: Disabled,
}

impl Gatewayz {
    pub(super) fn new(header: ReportHeader) -> Self {
        Self { header, outbound_gateways: Disabled {}, inbound_gateways: Disabled {} }
    }
}
