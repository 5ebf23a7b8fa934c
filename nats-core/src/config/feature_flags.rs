//! The `feature_flags` block.

use alloc::collections::BTreeMap;

use super::Options;

/// The flags that only tune the Go server's replication.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct GoFeatureFlags {
    pub(super) raft_delete_range: bool,
    pub(super) snapshot_sources: bool,
}

impl Options {
    /// Whether the configuration turns on each flag that `nats-server` has, for reports.
    pub(crate) fn feature_flags(&self) -> BTreeMap<&'static str, bool> {
        BTreeMap::from([
            ("js_ack_fc_v2", self.jetstream.ack_subjects_v2 == Some(true)),
            ("js_raft_delete_range", self.go_feature_flags.raft_delete_range),
            ("js_snapshot_sources", self.go_feature_flags.snapshot_sources),
        ])
    }
}
