//! The response to `$SYS.REQ.USER.INFO`.

use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

use crate::config::{Permissions, Rules};
use crate::protocol::Nanos;
use crate::router::Peer;
use crate::state::ServerState;
use crate::types::Time;

#[derive(Debug, Serialize)]
pub(super) struct UserInfo<'a> {
    user: &'a str,
    account: &'a str,
    account_name: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    user_name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires: Option<Nanos>,
    #[serde(skip_serializing_if = "Option::is_none")]
    permissions: Option<PermissionsInfo<'a>>,
}

impl<'a> UserInfo<'a> {
    pub(super) fn new(peer: &'a Peer, state: &'a ServerState, now: Time) -> Self {
        let router = &state.router;
        let account = &router.account_state(peer.account).config;
        let grant = peer.compiled_grant.as_ref().map(|it| &it.grant);
        Self {
            user: peer.user(),
            account: &account.name,
            account_name: account.tag(),
            user_name: peer.principal().map_or("", |principal| &principal.name),
            expires: state
                .auth
                .expiry(peer.id)
                .map(|(expiry, _)| (expiry - router.date(now)).into()),
            permissions: grant.and_then(|it| it.permissions.as_ref()).map(PermissionsInfo::new),
        }
    }
}

#[derive(Debug, Serialize)]
struct PermissionsInfo<'a> {
    publish: RulesInfo<'a>,
    subscribe: RulesInfo<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    responses: Option<ResponsesInfo>,
}

impl<'a> PermissionsInfo<'a> {
    fn new(permissions: &'a Permissions) -> Self {
        let rules = |Rules { allow, deny }: &'a Rules| RulesInfo { allow, deny };
        let responses = permissions.responses.map(|responses| ResponsesInfo {
            max: responses.max.map_or(-1, Into::into),
            ttl: responses.expires.map_or(Nanos(-1), Into::into),
        });
        Self {
            publish: rules(&permissions.publish),
            subscribe: rules(&permissions.subscribe),
            responses,
        }
    }
}

#[derive(Debug, Serialize)]
struct RulesInfo<'a> {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    allow: &'a Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    deny: &'a Vec<String>,
}

/// The limits of `allow_responses`. A negative value means no limit.
#[derive(Debug, Serialize)]
struct ResponsesInfo {
    max: i64,
    ttl: Nanos,
}
