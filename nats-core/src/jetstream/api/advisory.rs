//! The advisories and metrics that JetStream publishes under `$JS.EVENT`.

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::string::String;

use serde::Serialize;

use super::{Nanos, Timestamp};
use crate::events::ClientInfo;
use crate::protocol::json::is_default;

/// The type of an advisory: its subject after `$JS.EVENT.`, and its schema after
/// `io.nats.jetstream.`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AdvisoryType(pub(crate) &'static str, pub(crate) &'static str);

impl AdvisoryType {
    pub(crate) const API: Self = Self("ADVISORY.API", "advisory.v1.api_audit");
    pub(crate) const ACK: Self = Self("METRIC.CONSUMER.ACK", "metric.v1.consumer_ack");
    pub(crate) const NAK: Self = Self("ADVISORY.CONSUMER.MSG_NAKED", "advisory.v1.nak");
    pub(crate) const TERMINATED: Self =
        Self("ADVISORY.CONSUMER.MSG_TERMINATED", "advisory.v1.terminated");
    pub(crate) const MAX_DELIVERIES: Self =
        Self("ADVISORY.CONSUMER.MAX_DELIVERIES", "advisory.v1.max_deliver");
    pub(crate) const PAUSE: Self = Self("ADVISORY.CONSUMER.PAUSE", "advisory.v1.consumer_pause");
    pub(crate) const PINNED: Self =
        Self("ADVISORY.CONSUMER.PINNED", "advisory.v1.consumer_group_pinned");
    pub(crate) const UNPINNED: Self =
        Self("ADVISORY.CONSUMER.UNPINNED", "advisory.v1.consumer_group_unpinned");
    pub(crate) const STREAM_LEADER_ELECTED: Self =
        Self("ADVISORY.STREAM.LEADER_ELECTED", "advisory.v1.stream_leader_elected");
    pub(crate) const STREAM_QUORUM_LOST: Self =
        Self("ADVISORY.STREAM.QUORUM_LOST", "advisory.v1.stream_quorum_lost");
    pub(crate) const CONSUMER_LEADER_ELECTED: Self =
        Self("ADVISORY.CONSUMER.LEADER_ELECTED", "advisory.v1.consumer_leader_elected");
    pub(crate) const CONSUMER_QUORUM_LOST: Self =
        Self("ADVISORY.CONSUMER.QUORUM_LOST", "advisory.v1.consumer_quorum_lost");
    pub(crate) const DOMAIN_LEADER_ELECTED: Self =
        Self("ADVISORY.DOMAIN.LEADER_ELECTED", "advisory.v1.domain_leader_elected");
    pub(crate) const SERVER_REMOVED: Self =
        Self("ADVISORY.SERVER.REMOVED", "advisory.v1.server_removed");
}

/// The envelope of every advisory. `stream` and `consumer` are also the last tokens of its subject.
#[derive(Debug, Serialize)]
pub(crate) struct Advisory<'a, T> {
    #[serde(rename = "type")]
    pub(crate) schema: String,
    pub(crate) id: String,
    pub(crate) timestamp: Timestamp,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) stream: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) consumer: &'a str,
    #[serde(flatten)]
    pub(crate) body: T,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) domain: Option<&'a str>,
}

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub(crate) enum Action {
    Create,
    Modify,
    Delete,
}

impl Action {
    pub(crate) fn on_stream(self) -> AdvisoryType {
        let subject = match self {
            Self::Create => "ADVISORY.STREAM.CREATED",
            Self::Modify => "ADVISORY.STREAM.UPDATED",
            Self::Delete => "ADVISORY.STREAM.DELETED",
        };
        AdvisoryType(subject, "advisory.v1.stream_action")
    }

    pub(crate) fn on_consumer(self) -> AdvisoryType {
        let subject = match self {
            Self::Create | Self::Modify => "ADVISORY.CONSUMER.CREATED",
            Self::Delete => "ADVISORY.CONSUMER.DELETED",
        };
        AdvisoryType(subject, "advisory.v1.consumer_action")
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Audit<'a> {
    pub(crate) server: &'a str,
    pub(crate) client: AuditedClient<'a>,
    pub(crate) subject: Cow<'a, str>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) request: Cow<'a, str>,
    pub(crate) response: Cow<'a, str>,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum AuditedClient<'a> {
    Connection(Box<ClientInfo>),
    /// A client that has disconnected, or whose details this account may not see.
    InAccount {
        acc: &'a str,
    },
}

/// The body of an advisory about one delivery: an ack sample, nak, termination or max deliveries.
#[derive(Debug, Default, Serialize)]
pub(crate) struct DeliveryEvent<'a> {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) consumer_seq: u64,
    pub(crate) stream_seq: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) ack_time: Option<Nanos>,
    pub(crate) deliveries: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) reason: &'a str,
}

#[derive(Debug, Serialize)]
pub(crate) struct PauseEvent {
    pub(crate) paused: bool,
    pub(crate) pause_until: Timestamp,
}

#[derive(Debug, Serialize)]
pub(crate) struct PinEvent<'a> {
    pub(crate) account: &'a str,
    pub(crate) group: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) pinned_id: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) reason: &'a str,
}
