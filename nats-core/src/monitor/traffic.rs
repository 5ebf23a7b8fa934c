use serde::Serialize;

use crate::router::ConnectionReport;

/// The counters that `/connz`, `/routez` and `/leafz` show for each connection.
#[derive(Debug, Serialize)]
pub(super) struct ConnectionTraffic {
    in_msgs: u64,
    out_msgs: u64,
    in_bytes: u64,
    out_bytes: u64,
    subscriptions: usize,
}

impl From<&ConnectionReport> for ConnectionTraffic {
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
