//! The subjects of `$SYS` requests.

use alloc::string::String;
use alloc::vec::Vec;

use self::SystemRequestKind::*;
use crate::types::AccountId;

/// The operation that a request selects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SystemRequestKind {
    Idz,
    Statsz,
    Varz,
    Connz,
    Subsz,
    Accountz,
    Accstatz,
    Routez,
    Leafz,
    Gatewayz,
    Jsz,
    Raftz,
    Healthz,
    AccountInfo,
    AccountConns,
    UserInfo,
    Kick,
    LameDuck,
    Reload,
}

/// The account in which an endpoint is served, and what its requests cover.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum EndpointScope {
    /// Served in the system account. Covers the server.
    Server,
    /// Served in the system account. Covers the account named by the subject's fourth token.
    NamedAccount,
    /// Served in every other account. Covers only that account.
    OwnAccount,
}

#[derive(Debug)]
pub(super) struct Endpoint {
    pub(super) scope: EndpointScope,
    pub(super) kind: SystemRequestKind,
    /// The subject after `$SYS.REQ.`. `{id}` stands for the server's id, and `{any}` for either the
    /// id or `PING`.
    subject: &'static str,
}

const fn endpoint(
    scope: EndpointScope,
    subject: &'static str,
    kind: SystemRequestKind,
) -> Endpoint {
    Endpoint { scope, kind, subject }
}

const ENDPOINTS: &[Endpoint] = &[
    endpoint(EndpointScope::Server, "SERVER.PING", Statsz),
    endpoint(EndpointScope::Server, "SERVER.{any}.STATSZ", Statsz),
    endpoint(EndpointScope::Server, "SERVER.{any}.IDZ", Idz),
    endpoint(EndpointScope::Server, "SERVER.{any}.VARZ", Varz),
    endpoint(EndpointScope::Server, "SERVER.{any}.CONNZ", Connz),
    endpoint(EndpointScope::Server, "SERVER.{any}.SUBSZ", Subsz),
    endpoint(EndpointScope::Server, "SERVER.{any}.ACCOUNTZ", Accountz),
    endpoint(EndpointScope::Server, "SERVER.{any}.ROUTEZ", Routez),
    endpoint(EndpointScope::Server, "SERVER.{any}.LEAFZ", Leafz),
    endpoint(EndpointScope::Server, "SERVER.{any}.GATEWAYZ", Gatewayz),
    endpoint(EndpointScope::Server, "SERVER.{any}.JSZ", Jsz),
    endpoint(EndpointScope::Server, "SERVER.{any}.RAFTZ", Raftz),
    endpoint(EndpointScope::Server, "SERVER.{any}.HEALTHZ", Healthz),
    endpoint(EndpointScope::Server, "SERVER.{id}.KICK", Kick),
    endpoint(EndpointScope::Server, "SERVER.{id}.LDM", LameDuck),
    endpoint(EndpointScope::Server, "SERVER.{id}.RELOAD", Reload),
    endpoint(EndpointScope::Server, "ACCOUNT.PING.STATZ", Accstatz),
    endpoint(EndpointScope::Server, "USER.INFO", UserInfo),
    endpoint(EndpointScope::NamedAccount, "ACCOUNT.*.CONNZ", Connz),
    endpoint(EndpointScope::NamedAccount, "ACCOUNT.*.SUBSZ", Subsz),
    endpoint(EndpointScope::NamedAccount, "ACCOUNT.*.STATZ", Accstatz),
    endpoint(EndpointScope::NamedAccount, "ACCOUNT.*.LEAFZ", Leafz),
    endpoint(EndpointScope::NamedAccount, "ACCOUNT.*.JSZ", Jsz),
    endpoint(EndpointScope::NamedAccount, "ACCOUNT.*.INFO", AccountInfo),
    endpoint(EndpointScope::NamedAccount, "ACCOUNT.*.CONNS", AccountConns),
    endpoint(EndpointScope::OwnAccount, "SERVER.PING.CONNZ", Connz),
    endpoint(EndpointScope::OwnAccount, "ACCOUNT.PING.CONNZ", Connz),
    endpoint(EndpointScope::OwnAccount, "ACCOUNT.PING.STATZ", Accstatz),
    endpoint(EndpointScope::OwnAccount, "USER.INFO", UserInfo),
];

/// Identifies a subscription by its account, its subject variant (server id or `PING`), and its
/// index in [`ENDPOINTS`].
#[derive(Debug, Clone, Copy)]
pub(super) struct EndpointTag(pub(super) u64);

impl EndpointTag {
    fn new(account: AccountId, variant: usize, index: usize) -> Self {
        Self(u64::from(account.0) << 16 | (variant as u64) << 8 | index as u64)
    }

    pub(super) fn endpoint(self) -> &'static Endpoint {
        &ENDPOINTS[usize::from(self.0 as u8)]
    }
}

/// The subjects that the server with `id` subscribes to in `account`, with their tags.
pub(super) fn subscriptions(
    account: AccountId,
    is_system: bool,
    id: &str,
) -> Vec<(String, EndpointTag)> {
    let mut all = Vec::new();
    for (index, endpoint) in ENDPOINTS.iter().enumerate() {
        if is_system == (endpoint.scope == EndpointScope::OwnAccount) {
            continue;
        }
        let (before, variable) = endpoint.subject.split_once('{').unwrap_or((endpoint.subject, ""));
        let subject = |server, after| ["$SYS.REQ.", before, server, after].concat();
        let own = match variable.split_once('}') {
            Some(("any", after)) => {
                all.push((subject("PING", after), EndpointTag::new(account, 1, index)));
                subject(id, after)
            }
            Some((_, after)) => subject(id, after),
            None => subject("", ""),
        };
        all.push((own, EndpointTag::new(account, 0, index)));
    }
    all
}
