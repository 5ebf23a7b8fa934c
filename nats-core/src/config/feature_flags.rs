//! The `feature_flags` block.

use alloc::collections::BTreeMap;

use super::Options;

/// The flags that only tune the Go server's replication.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct GoFeatureFlags {
    pub(super) raft_delete_range: bool,
    pub(super) snapshot_sources: bool,
}

impl Default for GoFeatureFlags {
    fn default() -> Self {
        Self { raft_delete_range: true, snapshot_sources: false }
    }
}

impl Options {
    /// The configured or default value of each flag that `nats-server` has, for reports.
    pub(crate) fn feature_flags(&self) -> BTreeMap<&'static str, bool> {
        BTreeMap::from([
            ("js_ack_fc_v2", self.jetstream.ack_subjects_v2 == Some(true)),
            ("js_api_reply_v2", self.jetstream.api_replies_v2),
            ("js_raft_delete_range", self.go_feature_flags.raft_delete_range),
            ("js_snapshot_sources", self.go_feature_flags.snapshot_sources),
        ])
    }
}
