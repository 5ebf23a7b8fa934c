use serde::Serialize;

use crate::router::ConnectionReport;

/// What has passed through a client, route or leaf connection, as each of their lists shows it.
#[derive(Debug, Serialize)]
pub(super) struct Volume {
    in_msgs: u64,
    out_msgs: u64,
    in_bytes: u64,
    out_bytes: u64,
    subscriptions: usize,
}

impl From<&ConnectionReport> for Volume {
    fn from(&ConnectionReport { received, sent, subscriptions, .. }: &ConnectionReport) -> Self {
        Self {
            in_msgs: received.messages,
            out_msgs: sent.messages,
            in_bytes: received.bytes,
            out_bytes: sent.bytes,
            subscriptions,
        }
    }
}
