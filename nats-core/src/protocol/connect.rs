use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::json::{self, is_default};
use super::{ParseError, Verb};
use crate::types::Secret;

/// The options that a client sends in `CONNECT`. The default equals `CONNECT {}`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Connect {
    /// Whether each operation is answered with `+OK`.
    pub verbose: bool,
    /// Whether publishing to a malformed or wildcard subject is refused.
    pub pedantic: bool,
    /// Whether the client receives its own messages.
    pub echo: bool,
    /// Whether the client supports headers.
    pub headers: bool,
    /// Whether a request with no subscribers is answered with status 503. Needs `headers`.
    pub no_responders: bool,
    /// 1 if the client accepts asynchronous INFO updates, otherwise 0.
    pub protocol: i64,
    /// The name of the client, for monitoring and logs.
    #[serde(skip_serializing_if = "is_default")]
    pub name: String,
    /// The language of the client library.
    #[serde(skip_serializing_if = "is_default")]
    pub lang: String,
    /// The version of the client library.
    #[serde(skip_serializing_if = "is_default")]
    pub version: String,
    /// A user name.
    #[serde(skip_serializing_if = "is_default")]
    pub user: String,
    /// The user's password.
    #[serde(skip_serializing_if = "is_default")]
    pub pass: Secret,
    /// A token.
    #[serde(skip_serializing_if = "is_default")]
    pub auth_token: Secret,
    /// A user's public NKey.
    #[serde(skip_serializing_if = "is_default")]
    pub nkey: String,
    /// A user's JWT.
    #[serde(skip_serializing_if = "is_default")]
    pub jwt: Secret,
    /// The nonce in INFO, signed with the user's NKey, in base64.
    #[serde(skip_serializing_if = "is_default")]
    pub sig: Secret,
    /// The nonce in INFO, signed with the NKey of a proxy that forwards the connection, in base64.
    #[serde(skip_serializing_if = "is_default")]
    pub proxy_sig: Secret,
    /// Obsolete, like `new_account`: clients can no longer choose their account. A `CONNECT` that
    /// sets either is refused.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) account: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) new_account: bool,
}

impl Connect {
    /// Parses the JSON argument of `CONNECT`. Unknown fields are ignored.
    pub fn from_json(json: &[u8]) -> Result<Self, ParseError> {
        json::from_object(json).ok_or(ParseError::BadJson(Verb::Connect))
    }

    /// Encodes the JSON argument of `CONNECT`.
    pub fn to_json(&self) -> Vec<u8> {
        json::to_vec(self)
    }

    /// Replaces the secrets with `[REDACTED]`, for logging.
    pub(crate) fn redacted(mut self) -> Self {
        for secret in [
            &mut self.pass,
            &mut self.auth_token,
            &mut self.jwt,
            &mut self.sig,
            &mut self.proxy_sig,
        ] {
            if !is_default(secret) {
                *secret = "[REDACTED]".into();
            }
        }
        self
    }
}

impl Default for Connect {
    fn default() -> Self {
        Self {
            verbose: true,
            pedantic: true,
            echo: true,
            headers: false,
            no_responders: false,
            protocol: 0,
            name: String::new(),
            lang: String::new(),
            version: String::new(),
            user: String::new(),
            pass: Secret::default(),
            auth_token: Secret::default(),
            nkey: String::new(),
            jwt: Secret::default(),
            sig: Secret::default(),
            proxy_sig: Secret::default(),
            account: String::new(),
            new_account: false,
        }
    }
}
