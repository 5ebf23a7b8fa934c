//! The subjects on which a server takes requests.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use self::Action::*;
use crate::types::AccountId;

/// What a request asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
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
    Healthz,
    AccountInfo,
    AccountConns,
    UserInfo,
    Kick,
    LameDuck,
    Reload,
}

/// Where a request is taken, and whom it is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// In the system account, about the server.
    Server,
    /// In the system account, about the account that its fourth token names.
    NamedAccount,
    /// In any other account, about that one.
    OwnAccount,
}

#[derive(Debug)]
pub(super) struct Endpoint {
    pub(super) scope: Scope,
    pub(super) action: Action,
    /// What follows `$SYS.REQ.`. `{id}` stands for the server's id, and `{any}` for that or `PING`.
    subject: &'static str,
}

const fn row(scope: Scope, subject: &'static str, action: Action) -> Endpoint {
    Endpoint { scope, action, subject }
}

const ENDPOINTS: &[Endpoint] = &[
    row(Scope::Server, "SERVER.PING", Statsz),
    row(Scope::Server, "SERVER.{any}.STATSZ", Statsz),
    row(Scope::Server, "SERVER.{any}.IDZ", Idz),
    row(Scope::Server, "SERVER.{any}.VARZ", Varz),
    row(Scope::Server, "SERVER.{any}.CONNZ", Connz),
    row(Scope::Server, "SERVER.{any}.SUBSZ", Subsz),
    row(Scope::Server, "SERVER.{any}.ACCOUNTZ", Accountz),
    row(Scope::Server, "SERVER.{any}.ROUTEZ", Routez),
    row(Scope::Server, "SERVER.{any}.LEAFZ", Leafz),
    row(Scope::Server, "SERVER.{any}.GATEWAYZ", Gatewayz),
    row(Scope::Server, "SERVER.{any}.JSZ", Jsz),
    row(Scope::Server, "SERVER.{any}.HEALTHZ", Healthz),
    row(Scope::Server, "SERVER.{id}.KICK", Kick),
    row(Scope::Server, "SERVER.{id}.LDM", LameDuck),
    row(Scope::Server, "SERVER.{id}.RELOAD", Reload),
    row(Scope::Server, "ACCOUNT.PING.STATZ", Accstatz),
    row(Scope::Server, "USER.INFO", UserInfo),
    row(Scope::NamedAccount, "ACCOUNT.*.CONNZ", Connz),
    row(Scope::NamedAccount, "ACCOUNT.*.SUBSZ", Subsz),
    row(Scope::NamedAccount, "ACCOUNT.*.STATZ", Accstatz),
    row(Scope::NamedAccount, "ACCOUNT.*.LEAFZ", Leafz),
    row(Scope::NamedAccount, "ACCOUNT.*.JSZ", Jsz),
    row(Scope::NamedAccount, "ACCOUNT.*.INFO", AccountInfo),
    row(Scope::NamedAccount, "ACCOUNT.*.CONNS", AccountConns),
    row(Scope::OwnAccount, "SERVER.PING.CONNZ", Connz),
    row(Scope::OwnAccount, "ACCOUNT.PING.CONNZ", Connz),
    row(Scope::OwnAccount, "ACCOUNT.PING.STATZ", Accstatz),
    row(Scope::OwnAccount, "USER.INFO", UserInfo),
];

/// Names one subscription: its account, which of its row's subjects it has, and the row.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tag(pub(super) u64);

impl Tag {
    fn new(account: AccountId, spelling: usize, row: usize) -> Self {
        Self(u64::from(account.0) << 16 | (spelling as u64) << 8 | row as u64)
    }

    pub(super) fn endpoint(self) -> &'static Endpoint {
        &ENDPOINTS[usize::from(self.0 as u8)]
    }
}

/// What the server with `id` subscribes to in `account`.
pub(super) fn subscriptions(account: AccountId, is_system: bool, id: &str) -> Vec<(String, Tag)> {
    let mut all = Vec::new();
    for (row, endpoint) in ENDPOINTS.iter().enumerate() {
        if is_system == (endpoint.scope == Scope::OwnAccount) {
            continue;
        }
        let subject = format!("$SYS.REQ.{}", endpoint.subject.replace("{id}", id));
        if subject.contains("{any}") {
            all.push((subject.replace("{any}", "PING"), Tag::new(account, 1, row)));
        }
        all.push((subject.replace("{any}", id), Tag::new(account, 0, row)));
    }
    all
}
