//! Trusted proxies in `/varz`, `/connz` and `/leafz`.

use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

use crate::config::Options;
use crate::router::ConnectionReport;

#[derive(Debug, Serialize)]
pub(super) struct ProxyInfo {
    key: String,
}

impl ProxyInfo {
    /// The proxy that a connection came through.
    pub(super) fn of(report: &ConnectionReport) -> Option<Self> {
        report.proxy_key.as_deref().map(|key| Self { key: key.into() })
    }
}

#[derive(Debug, Serialize)]
pub(super) struct ProxiesVarz {
    trusted: Vec<ProxyInfo>,
}

impl ProxiesVarz {
    pub(super) fn new(options: &Options) -> Option<Self> {
        let trusted = options.trusted_proxies.iter().map(|key| ProxyInfo { key: key.clone() });
        Some(Self { trusted: trusted.collect() }).filter(|it| !it.trusted.is_empty())
    }
}
