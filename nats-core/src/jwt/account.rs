//! The claims of an account JWT, and of the activation tokens inside it.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Deserialize;

use super::user::PermissionClaims;
use super::{Body, Revocations, UserPermissionLimits};
use crate::jwt::KeyKind;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct AccountBody {
    pub(crate) imports: Vec<ImportClaim>,
    pub(crate) exports: Vec<ExportClaim>,
    pub(crate) limits: LimitClaims,
    signing_keys: Vec<SigningKey>,
    pub(crate) revocations: Revocations,
    pub(crate) default_permissions: PermissionClaims,
    pub(crate) mappings: BTreeMap<String, Vec<DestinationClaim>>,
    pub(crate) authorization: CalloutClaims,
    pub(crate) tags: Vec<String>,
    pub(crate) trace: Option<TraceClaim>,
}

impl Body for AccountBody {
    const TYPE: &str = "account";
    const ISSUERS: &[KeyKind] = &[KeyKind::Operator, KeyKind::Account];
}

#[derive(Debug, Deserialize)]
#[serde(untagged)]
enum SigningKey {
    Plain(String),
    Scoped {
        #[serde(rename = "kind")]
        _kind: ScopeKind,
        key: String,
        #[serde(default)]
        template: Box<UserPermissionLimits>,
    },
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum ScopeKind {
    UserScope,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct CalloutClaims {
    pub(crate) auth_users: Vec<String>,
    /// The accounts that the callout service may assign users to, besides its own. `*` allows all.
    pub(crate) allowed_accounts: Vec<String>,
    pub(crate) xkey: String,
}

/// An account's limits. A missing field is zero, which allows nothing.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct LimitClaims {
    pub(crate) subs: i64,
    pub(crate) payload: i64,
    pub(crate) imports: i64,
    pub(crate) exports: i64,
    pub(crate) wildcards: bool,
    pub(crate) disallow_bearer: bool,
    pub(crate) conn: i64,
    pub(crate) leaf: i64,
    #[serde(flatten)]
    pub(crate) jetstream: JetStreamClaims,
    pub(crate) tiered_limits: BTreeMap<String, JetStreamClaims>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct JetStreamClaims {
    pub(crate) mem_storage: i64,
    pub(crate) disk_storage: i64,
    pub(crate) streams: i64,
    pub(crate) consumer: i64,
    pub(crate) max_ack_pending: i64,
    pub(crate) mem_max_stream_bytes: i64,
    pub(crate) disk_max_stream_bytes: i64,
    pub(crate) max_bytes_required: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct DestinationClaim {
    pub(crate) subject: String,
    pub(crate) weight: u8,
    pub(crate) cluster: String,
}

/// Whether an export or import is of a stream or of a service.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ExportKind {
    Stream,
    Service,
}

#[derive(Debug, Deserialize)]
pub(crate) struct ExportClaim {
    #[serde(rename = "type")]
    pub(crate) kind: ExportKind,
    pub(crate) subject: String,
    #[serde(default)]
    pub(crate) token_req: bool,
    #[serde(default)]
    pub(crate) revocations: Revocations,
    #[serde(default)]
    pub(crate) response_type: String,
    /// In nanoseconds.
    #[serde(default)]
    pub(crate) response_threshold: u64,
    #[serde(default)]
    pub(crate) account_token_position: usize,
    pub(crate) service_latency: Option<LatencyClaim>,
    #[serde(default)]
    pub(crate) allow_trace: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct LatencyClaim {
    pub(crate) sampling: Option<SamplingClaim>,
    pub(crate) results: String,
}

/// A percentage, or the word `headers`. Zero and no value mean `headers` too.
#[derive(Debug, Deserialize)]
#[serde(untagged)]
pub(crate) enum SamplingClaim {
    Percent(u8),
    Word(String),
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct TraceClaim {
    pub(crate) dest: String,
    /// A percentage. Zero means 100.
    pub(crate) sampling: u8,
}

#[derive(Debug, Deserialize)]
pub(crate) struct ImportClaim {
    #[serde(rename = "type")]
    pub(crate) kind: ExportKind,
    pub(crate) account: String,
    pub(crate) subject: String,
    #[serde(default)]
    pub(crate) local_subject: String,
    /// The legacy form of `local_subject`: a stream's prefix, or a service's subject in the
    /// exporter.
    #[serde(default)]
    pub(crate) to: String,
    #[serde(default)]
    pub(crate) token: String,
    #[serde(default)]
    pub(crate) share: bool,
    #[serde(default)]
    pub(crate) allow_trace: bool,
}

/// An activation token, with which an exporter authorizes one importer.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ActivationBody {
    pub(crate) subject: String,
    pub(crate) kind: String,
    pub(crate) issuer_account: String,
}

impl Body for ActivationBody {
    const TYPE: &str = "activation";
    const ISSUERS: &[KeyKind] = &[KeyKind::Account, KeyKind::Operator];
}

impl AccountBody {
    /// Returns `Some` if `signing_key` is a signing key of this account, with the key's scope if it
    /// has one.
    pub(crate) fn scope_of(&self, signing_key: &str) -> Option<Option<&UserPermissionLimits>> {
        self.signing_keys.iter().find_map(|signer| match signer {
            SigningKey::Plain(key) => (key == signing_key).then_some(None),
            SigningKey::Scoped { key, template, .. } => {
                (key == signing_key).then_some(Some(&**template))
            }
        })
    }
}
