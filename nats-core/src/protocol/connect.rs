use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::json::{self, is_default};
use super::{ParseError, Verb};
use crate::types::Secret;

/// What a client says of itself in `CONNECT`. The default is what `CONNECT {}` means.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Connect {
    /// Whether each operation is answered with `+OK`.
    pub verbose: bool,
    /// Whether publishing to a malformed or wildcard subject is refused.
    pub pedantic: bool,
    /// Whether the client receives what it publishes itself.
    pub echo: bool,
    /// Whether the client sends and understands headers.
    pub headers: bool,
    /// Whether a request that nobody receives is answered with status 503. Needs `headers`.
    pub no_responders: bool,
    /// 1 if the client accepts INFO at any time, otherwise 0.
    pub protocol: i64,
    /// The client's name for itself.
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
    /// From a time when clients could pick their account. Either of these is refused.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) account: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) new_account: bool,
}

impl Connect {
    /// Reads the argument of `CONNECT`. Unknown fields are ignored.
    pub fn from_json(json: &[u8]) -> Result<Self, ParseError> {
        json::from_object(json).ok_or(ParseError::BadJson(Verb::Connect))
    }

    /// The argument of `CONNECT`.
    pub fn to_json(&self) -> Vec<u8> {
        json::to_vec(self)
    }

    /// The same, fit for a log.
    pub(crate) fn redacted(mut self) -> Self {
        for secret in [&mut self.pass, &mut self.auth_token, &mut self.jwt, &mut self.sig] {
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
            account: String::new(),
            new_account: false,
        }
    }
}
