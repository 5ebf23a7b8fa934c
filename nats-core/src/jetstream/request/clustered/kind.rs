//! What a request needs from the cluster, by its subject.

use alloc::vec::Vec;

use crate::jetstream::request::stream_named_by;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind<'a> {
    /// A request that the stream's leader handles as a standalone server would.
    Stream(&'a str),
    /// A pull or a direct get under a domain's prefix.
    Data(&'a str),
    AccountInfo,
    Names,
    List,
    Create(&'a str),
    Update(&'a str),
    Delete(&'a str),
    Restore(&'a str),
    /// A step-down of a stream's leader, or of that of one of its consumers, which is the same.
    StepDown(&'a str, Option<&'a str>),
    RemovePeer {
        stream: &'a str,
        is_graceful: bool,
    },
    /// The account is given only in requests of the system account.
    CancelMove {
        account: Option<&'a str>,
        stream: &'a str,
    },
    Move {
        account: &'a str,
        stream: &'a str,
    },
    PurgeAccount(&'a str),
    MetaStepDown,
    Rescue,
    RemoveServer {
        is_graceful: bool,
    },
}

impl<'a> Kind<'a> {
    /// `None` for a request that any member can answer by itself, with an error.
    pub(super) fn of(subject: &'a str, is_system: bool) -> Option<Self> {
        let Some(rest) = subject.strip_prefix("$JS.API.") else {
            return stream_named_by(subject.as_bytes(), 3).map(Self::Data);
        };
        Some(match (is_system, &Vec::from_iter(rest.split('.'))[..]) {
            (true, ["ACCOUNT", "PURGE", account]) => Self::PurgeAccount(account),
            (true, &["ACCOUNT", "STREAM", "MOVE", account, stream]) => {
                Self::Move { account, stream }
            }
            (true, &["ACCOUNT", "STREAM", "CANCEL_MOVE", account, stream]) => {
                Self::CancelMove { account: Some(account), stream }
            }
            (true, ["META", "LEADER", "STEPDOWN"]) => Self::MetaStepDown,
            (true, ["META", "RESCUE"]) => Self::Rescue,
            (true, ["SERVER", verb @ ("REMOVE" | "EVACUATE")]) => {
                Self::RemoveServer { is_graceful: *verb == "EVACUATE" }
            }
            (true, _) => return None,
            (_, ["INFO"]) => Self::AccountInfo,
            (_, ["STREAM", "NAMES"]) => Self::Names,
            (_, ["STREAM", "LIST"]) => Self::List,
            (_, ["STREAM", "CREATE", stream]) => Self::Create(stream),
            (_, ["STREAM", "UPDATE", stream]) => Self::Update(stream),
            (_, ["STREAM", "DELETE", stream]) => Self::Delete(stream),
            (_, ["STREAM", "RESTORE", stream]) => Self::Restore(stream),
            (_, &["STREAM", "CANCEL_MOVE", stream]) => Self::CancelMove { account: None, stream },
            (_, ["STREAM", "LEADER", "STEPDOWN", stream]) => Self::StepDown(stream, None),
            (_, ["CONSUMER", "LEADER", "STEPDOWN", stream, name]) => {
                Self::StepDown(stream, Some(name))
            }
            (_, &["STREAM", "PEER", verb @ ("REMOVE" | "EVACUATE"), stream]) => {
                Self::RemovePeer { stream, is_graceful: verb == "EVACUATE" }
            }
            _ => Self::Stream(stream_named_by(subject.as_bytes(), 2)?),
        })
    }

    /// The name of the response's schema, unless the stream's own handler responds.
    pub(super) fn schema(self) -> Option<&'static str> {
        Some(match self {
            Self::Stream(_) | Self::Data(_) => return None,
            Self::AccountInfo => "account_info",
            Self::Names => "stream_names",
            Self::List => "stream_list",
            Self::Create(_) => "stream_create",
            Self::Update(_) | Self::CancelMove { .. } | Self::Move { .. } => "stream_update",
            Self::Delete(_) => "stream_delete",
            Self::Restore(_) => "stream_restore",
            Self::StepDown(_, None) => "stream_leader_stepdown",
            Self::StepDown(_, Some(_)) => "consumer_leader_stepdown",
            Self::RemovePeer { is_graceful: false, .. } => "stream_remove_peer",
            Self::RemovePeer { is_graceful: true, .. } => "stream_evacuate_peer",
            Self::PurgeAccount(_) => "account_purge",
            Self::MetaStepDown => "meta_leader_stepdown",
            Self::Rescue => "meta_rescue",
            Self::RemoveServer { is_graceful: false } => "meta_server_remove",
            Self::RemoveServer { is_graceful: true } => "meta_server_evacuate",
        })
    }
}
