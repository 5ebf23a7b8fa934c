//! The JSON of INFO and CONNECT on a leaf connection.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::cluster::route::SubjectRules;
use crate::protocol::json::{self, is_default};
use crate::protocol::{Info, ParseError, Verb};

/// Substrings of the errors after which the dialling server delays its reconnect.
pub(super) const LOOP: &str = "Loop detected";
pub(super) const SAME_CLUSTER: &str = "remote leafnode has same cluster name";
pub(super) const TOO_OLD: &str = "connection rejected since minimum version required is";

/// The INFO that the accepting server sends. The dialling server sends one to ask for compression.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LeafInfo {
    #[serde(flatten)]
    pub(super) server: Info,
    /// The leaf listeners of the server's cluster. The INFO of a client port lacks this field.
    pub(super) leafnode_urls: Option<Vec<String>>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) ws_connect_urls: Vec<String>,
    /// Whether the server responds to CONNECT with a second INFO.
    pub(super) info_on_connect: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) compression: String,
    /// Whether the server supports [natsd's layering](crate::output::Layering::Natsd) of S2.
    pub(super) natsd_s2: bool,
    /// The subjects that the dialling server may receive.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) import: SubjectRules,
    /// The subjects that the dialling server may send.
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

/// The fields of a leaf's CONNECT that a client's CONNECT does not have.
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
    /// The dialling server's local account.
    pub(super) remote_account: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) is_hub: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) isolate: bool,
    /// The subjects that the dialling server must not be sent.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) deny_pub: Vec<String>,
    pub(super) compress_mode: String,
    /// Set only by a gateway, which has dialled the wrong port.
    #[serde(skip_serializing)]
    pub(super) gateway: String,
}
