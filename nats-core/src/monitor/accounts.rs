//! `/accountz` and `/accstatz`: account settings and account statistics.

use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::subsz::IndexStats;
use super::{Parameters, QueryError, ReportHeader, RuntimeStats};
use crate::auth::VerifiedAccount;
use crate::config::{
    Destination, Export, Import, LatencySampling, Mapping, ResponseType, ShareKind,
};
use crate::events::AccountStat;
use crate::jwt::raw_claims;
use crate::protocol::json::is_default;
use crate::router::{AccountState, Router};
use crate::state::ServerState;
use crate::types::Date;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct AccountzOptions {
    pub(super) account: String,
}

impl AccountzOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Self {
        Self { account: url.text("acc").into() }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Accountz {
    #[serde(flatten)]
    header: ReportHeader,
    #[serde(skip_serializing_if = "Option::is_none")]
    system_account: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    accounts: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    account_detail: Option<AccountInfo>,
}

impl Accountz {
    pub(super) fn new(
        options: &AccountzOptions,
        header: ReportHeader,
        state: &ServerState,
        runtime_stats: &RuntimeStats,
    ) -> Result<Self, QueryError> {
        let router = &state.router;
        let (accounts, account_detail) = match options.account.as_str() {
            "" => (router.accounts().map(|account| account.config.name.clone()).collect(), None),
            name => (Vec::new(), Some(AccountInfo::new(name, state, runtime_stats, header.now)?)),
        };
        let system_account = router.system_account().map(|id| router.account_name(id).into());
        Ok(Self { header, system_account, accounts, account_detail })
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct AccountInfo {
    account_name: String,
    update_time: Date,
    #[serde(skip_serializing_if = "is_default")]
    is_system: bool,
    expired: bool,
    complete: bool,
    jetstream_enabled: bool,
    leafnode_connections: usize,
    client_connections: usize,
    subscriptions: usize,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    mappings: BTreeMap<String, Vec<DestinationInfo>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    exports: Vec<ExportInfo>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    imports: Vec<ImportInfo>,
    name_tag: String,
    #[serde(flatten)]
    claims: Option<ClaimsInfo>,
    sublist_stats: IndexStats,
}

/// The fields that only an account defined by a JWT has.
#[derive(Debug, Serialize)]
struct ClaimsInfo {
    jwt: String,
    issuer_key: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tags: Vec<String>,
    decoded_jwt: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    revoked_user: BTreeMap<String, Date>,
}

impl ClaimsInfo {
    fn new(VerifiedAccount { jwt, claims, .. }: &VerifiedAccount) -> Self {
        Self {
            jwt: jwt.clone(),
            issuer_key: claims.issuer.clone(),
            tags: claims.nats.tags.clone(),
            decoded_jwt: raw_claims(jwt),
            revoked_user: claims.nats.revocations.times(),
        }
    }
}

impl AccountInfo {
    pub(crate) fn new(
        name: &str,
        state: &ServerState,
        runtime_stats: &RuntimeStats,
        now: Date,
    ) -> Result<Self, QueryError> {
        let router = &state.router;
        let verified = state.auth.verified_account(name);
        let account = router.accounts().find(|account| account.config.name == name);
        let account = account.ok_or_else(|| QueryError::NoAccount(name.into()))?;
        let config = &account.config;
        let mapping = |Mapping { source, destinations }: &Mapping| {
            (source.clone(), destinations.iter().map(DestinationInfo::new).collect())
        };
        Ok(Self {
            account_name: name.into(),
            update_time: router.config_loaded(),
            is_system: router.system_account() == Some(account.id),
            expired: verified.is_some_and(|verified| verified.claims.has_expired(now)),
            complete: verified
                .is_none_or(|it| it.claims.nats.imports.len() == config.imports.len()),
            jetstream_enabled: runtime_stats
                .jetstream
                .as_ref()
                .is_some_and(|it| it.account(name).is_some()),
            leafnode_connections: account.leaves,
            client_connections: account.connections,
            subscriptions: account.all_subscriptions(),
            mappings: config.mappings.iter().map(mapping).collect(),
            exports: config.exports.iter().map(ExportInfo::new).collect(),
            imports: config.imports.iter().map(|it| ImportInfo::new(it, name, router)).collect(),
            name_tag: config.tag().into(),
            claims: verified.map(ClaimsInfo::new),
            sublist_stats: IndexStats::new(router, |other| other.id == account.id),
        })
    }
}

#[derive(Debug, Serialize)]
struct DestinationInfo {
    subject: String,
    weight: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster: Option<String>,
}

impl DestinationInfo {
    fn new(Destination { subject, weight, cluster }: &Destination) -> Self {
        Self { subject: subject.clone(), weight: *weight, cluster: cluster.clone() }
    }
}

#[derive(Debug, Serialize)]
struct ExportInfo {
    subject: String,
    #[serde(rename = "type")]
    kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    response_type: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    account_token_position: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    approved_accounts: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    service_latency: Option<LatencyInfo>,
}

#[derive(Debug, Serialize)]
struct LatencyInfo {
    /// A percentage, or the word `headers`.
    sampling: serde_json::Value,
    results: String,
}

impl LatencyInfo {
    fn of(export: &Export) -> Option<Self> {
        let latency = export.latency.as_ref()?;
        let sampling = match latency.sampling {
            LatencySampling::Percent(percent) => percent.into(),
            LatencySampling::Headers => "headers".into(),
        };
        Some(Self { sampling, results: latency.subject.clone() })
    }
}

impl ExportInfo {
    fn new(export: &Export) -> Self {
        let response_type = match export.response_type {
            ResponseType::Singleton => "Singleton",
            ResponseType::Stream => "Streamed",
            ResponseType::Chunked => "Chunked",
        };
        Self {
            subject: export.subject.clone(),
            kind: export.kind.to_string(),
            response_type: (export.kind == ShareKind::Service).then_some(response_type),
            account_token_position: export.account_token_position.map(Into::into),
            approved_accounts: export.accounts.clone(),
            service_latency: LatencyInfo::of(export),
        }
    }
}

#[derive(Debug, Serialize)]
struct ImportInfo {
    subject: String,
    account: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
    local_subject: String,
    #[serde(rename = "type")]
    kind: String,
    invalid: bool,
    share: bool,
    /// Always false: `nats-server` sets this only in its list of pending responses.
    tracking: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    latency: Option<LatencyInfo>,
}

impl ImportInfo {
    fn new(import: &Import, importer: &str, router: &Router) -> Self {
        let exporter = router.account_id(&import.account).and_then(|id| router.account(id));
        let export = exporter.and_then(|it| it.export_for(importer, import));
        Self {
            subject: import.subject.clone(),
            account: import.account.clone(),
            to: (import.kind == ShareKind::Service).then(|| import.to.clone()),
            local_subject: import.to.clone(),
            kind: import.kind.to_string(),
            invalid: export.is_none(),
            share: import.share,
            tracking: false,
            latency: export.and_then(LatencyInfo::of),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct AccstatzOptions {
    /// The accounts to report. Empty means all accounts.
    pub(crate) accounts: Vec<String>,
    pub(crate) include_unused: bool,
}

impl AccstatzOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        Ok(Self { accounts: Vec::new(), include_unused: url.flag("unused")? })
    }

    pub(crate) fn covers(&self, account: &AccountState) -> bool {
        (self.include_unused || account.is_in_use())
            && (self.accounts.is_empty() || self.accounts.contains(&account.config.name))
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Accstatz {
    #[serde(flatten)]
    header: ReportHeader,
    account_statz: Vec<AccountStat>,
}

impl Accstatz {
    pub(super) fn new(options: &AccstatzOptions, header: ReportHeader, router: &Router) -> Self {
        let selected = router.accounts().filter(|account| options.covers(account));
        Self { header, account_statz: selected.map(|it| AccountStat::new(it, router)).collect() }
    }
}
