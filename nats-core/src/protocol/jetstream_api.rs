//! The subjects of JetStream's JSON API. Each member of a cluster takes these from its own clients.

/// The lowest and highest version of the protocol between members that this server speaks.
pub(crate) const MEMBER_VERSIONS: (u32, u32) = (2, 2);

/// Whether two ranges like [`MEMBER_VERSIONS`] have a version in common.
pub(crate) fn have_common_version(one: (u32, u32), other: (u32, u32)) -> bool {
    one.0.max(other.0) <= one.1.min(other.1)
}

/// The subjects after `$JS.API.` that JetStream subscribes to for each account. Each consumer and stream
/// subscribes to its own pulls and direct gets, so that a client gets "no responders" if it does
/// not exist.
pub(crate) const API_SUBJECTS: [&str; 12] = [
    "INFO",
    "STREAM.>",
    "CONSUMER.CREATE.>",
    "CONSUMER.DURABLE.>",
    "CONSUMER.NAMES.*",
    "CONSUMER.LIST.*",
    "CONSUMER.INFO.*.*",
    "CONSUMER.DELETE.*.*",
    "CONSUMER.PAUSE.*.*",
    "CONSUMER.UNPIN.*.*",
    "CONSUMER.RESET.*.*",
    "CONSUMER.LEADER.>",
];

/// The subjects after `$JS.API.` that are subscribed to only for the system account.
pub(crate) const SYSTEM_API_SUBJECTS: [&str; 3] = ["ACCOUNT.>", "META.>", "SERVER.>"];
