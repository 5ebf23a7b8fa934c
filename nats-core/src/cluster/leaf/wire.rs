//! INFO and CONNECT as leaves and hubs send them.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::cluster::route::SubjectRules;
use crate::protocol::json::{self, is_default};
use crate::protocol::{Info, ParseError, Verb};

/// Declines the compression that a Go server offers by default.
pub(super) const NO_COMPRESSION: &str = "off";

/// Parts of errors, by which the server that dialled knows to wait before it does so again.
pub(super) const LOOP: &str = "Loop detected";
pub(super) const SAME_CLUSTER: &str = "remote leafnode has same cluster name";
pub(super) const TOO_OLD: &str = "connection rejected since minimum version required is";

/// What the accepting server says.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LeafInfo {
    #[serde(flatten)]
    pub(super) server: Info,
    /// Where the servers of its cluster take leaves. A client port does not give them.
    pub(super) leafnode_urls: Option<Vec<String>>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) ws_connect_urls: Vec<String>,
    /// Whether it answers CONNECT with another INFO.
    pub(super) info_on_connect: bool,
    pub(super) compression: String,
    /// What the dialling server may receive.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) import: SubjectRules,
    /// What the dialling server may send.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) export: SubjectRules,
}

impl LeafInfo {
    pub(super) fn from_json(json: &[u8]) -> Result<Self, ParseError> {
        json::from_object(json).ok_or(ParseError::BadJson(Verb::Info))
    }

    pub(super) fn to_json(&self) -> Vec<u8> {
        json::to_vec(self)
    }
}

/// What the dialling server says, beside the credentials that a client would give in the same way.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LeafConnect {
    pub(super) server_id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) cluster: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) domain: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) jetstream: bool,
    /// The account at its own end.
    pub(super) remote_account: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) is_hub: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) isolate: bool,
    /// The subjects that it does not want to be sent.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) deny_pub: Vec<String>,
    pub(super) compress_mode: String,
    /// Only a gateway, which has dialled the wrong port, gives this.
    #[serde(skip_serializing)]
    pub(super) gateway: String,
}
