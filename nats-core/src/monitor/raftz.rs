//! `/raftz`: the state of this server's Raft groups.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use super::{JetStreamReport, JszOptions, Parameters};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct RaftzOptions {
    /// The account whose groups are shown. The default is the system account, which has the meta
    /// group.
    pub(super) account: String,
    /// The only group to show, unless this is empty.
    pub(super) group: String,
}

impl RaftzOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Self {
        Self { account: url.text("acc").into(), group: url.text("group").into() }
    }

    pub(crate) fn jsz_options(&self) -> JszOptions {
        JszOptions { raftz: Some(self.clone()), ..JszOptions::default() }
    }
}

/// The groups by account and name.
pub(super) type RaftGroups = BTreeMap<String, BTreeMap<String, Value>>;

#[derive(Debug)]
pub(crate) struct Raftz(pub(super) Arc<JetStreamReport>);

impl Raftz {
    pub(super) fn is_clustered(&self) -> bool {
        self.0.cluster.is_some()
    }
}

impl Serialize for Raftz {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.raft_groups.serialize(serializer)
    }
}
