//! What an account JWT says, and the activation tokens inside it.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::num::NonZeroUsize;
use core::time::Duration;

use serde::Deserialize;

use super::user::PermissionClaims;
use super::{Body, Claims, Revocations, Terms, is_allowed_subject, limit};
use crate::config::{
    Account, AccountJetStream, AccountLimits, Destination, Export, Import, Mapping, ResponseType,
    ShareKind, StatedLimits,
};
use crate::jwt::KeyKind;
use crate::subject;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct AccountBody {
    pub(crate) imports: Vec<ImportClaim>,
    pub(crate) exports: Vec<ExportClaim>,
    pub(crate) limits: LimitClaims,
    signing_keys: Vec<SigningKey>,
    pub(crate) revocations: Revocations,
    default_permissions: PermissionClaims,
    mappings: BTreeMap<String, Vec<DestinationClaim>>,
    pub(crate) authorization: CalloutClaims,
    pub(crate) tags: Vec<String>,
    trace: Option<serde::de::IgnoredAny>,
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
        template: Box<Terms>,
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
    /// Where the service may put users, beside its own account. `*` is anywhere.
    pub(crate) allowed_accounts: Vec<String>,
    pub(crate) xkey: String,
}

/// A field that is left out is zero, which allows none.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct LimitClaims {
    subs: i64,
    payload: i64,
    imports: i64,
    exports: i64,
    wildcards: bool,
    pub(crate) disallow_bearer: bool,
    conn: i64,
    leaf: i64,
    #[serde(flatten)]
    jetstream: JetStreamClaims,
    tiered_limits: BTreeMap<String, JetStreamClaims>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct JetStreamClaims {
    mem_storage: i64,
    disk_storage: i64,
    streams: i64,
    consumer: i64,
    max_ack_pending: i64,
    mem_max_stream_bytes: i64,
    disk_max_stream_bytes: i64,
    max_bytes_required: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct DestinationClaim {
    subject: String,
    weight: u8,
    cluster: String,
}

#[derive(Deserialize)]
#[serde(remote = "ShareKind", rename_all = "lowercase")]
enum KindName {
    Stream,
    Service,
}

#[derive(Debug, Deserialize)]
pub(crate) struct ExportClaim {
    #[serde(rename = "type", with = "KindName")]
    pub(crate) kind: ShareKind,
    pub(crate) subject: String,
    #[serde(default)]
    pub(crate) token_req: bool,
    #[serde(default)]
    pub(crate) revocations: Revocations,
    #[serde(default)]
    response_type: String,
    /// In nanoseconds.
    #[serde(default)]
    response_threshold: u64,
    #[serde(default)]
    pub(crate) account_token_position: usize,
    service_latency: Option<serde::de::IgnoredAny>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct ImportClaim {
    #[serde(rename = "type", with = "KindName")]
    kind: ShareKind,
    pub(crate) account: String,
    subject: String,
    #[serde(default)]
    local_subject: String,
    /// From before `local_subject`: a stream's prefix, or a service's subject in the exporter.
    #[serde(default)]
    to: String,
    #[serde(default)]
    token: String,
    #[serde(default)]
    share: bool,
}

/// An exporter's consent to one importer.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ActivationBody {
    subject: String,
    kind: String,
    issuer_account: String,
}

impl Body for ActivationBody {
    const TYPE: &str = "activation";
    const ISSUERS: &[KeyKind] = &[KeyKind::Account, KeyKind::Operator];
}

impl AccountBody {
    /// `Some` if `key` is one of its signing keys, with that key's scope if it has one.
    pub(crate) fn scope_of(&self, wanted: &str) -> Option<Option<&Terms>> {
        self.signing_keys.iter().find_map(|signer| match signer {
            SigningKey::Plain(key) => (key == wanted).then_some(None),
            SigningKey::Scoped { key, template, .. } => {
                (key == wanted).then_some(Some(&**template))
            }
        })
    }

    fn to_mappings(&self) -> impl Iterator<Item = Mapping> {
        self.mappings.iter().map(|(source, destinations)| {
            Mapping::new(
                source,
                destinations.iter().map(DestinationClaim::to_destination).collect(),
            )
        })
    }

    fn to_exports(&self) -> impl Iterator<Item = Export> {
        self.exports.iter().map(ExportClaim::to_export)
    }

    /// Why each mapping, export and import that a JWT may hold, but that cannot work, is left out.
    pub(crate) fn unusable_entries(&self) -> impl Iterator<Item = String> {
        let imports = self.imports.iter().map(|claim| claim.to_import().check());
        let exports = self.to_exports().map(|export| export.check());
        let mappings = self.to_mappings().map(|mapping| mapping.check());
        mappings.chain(exports).chain(imports).filter_map(Result::err)
    }

    /// What it asks for that this server does not do.
    pub(crate) fn unsupported(&self) -> impl Iterator<Item = &'static str> {
        let latency = self.exports.iter().any(|export| export.service_latency.is_some());
        [latency.then_some("service_latency"), self.trace.map(|_| "trace")].into_iter().flatten()
    }
}

impl Claims<AccountBody> {
    /// The account, without its imports, since those depend on other accounts.
    pub(crate) fn to_account(&self) -> Account {
        let AccountBody { limits, default_permissions, .. } = &self.nats;
        Account {
            default_permissions: default_permissions.to_permissions(),
            exports: self.nats.to_exports().filter(|it| it.check().is_ok()).collect(),
            mappings: self.nats.to_mappings().filter(|it| it.check().is_ok()).collect(),
            limits: AccountLimits {
                max_connections: limit(limits.conn),
                max_subscriptions: limit(limits.subs),
                max_payload: limit(limits.payload),
                max_leafnodes: limit(limits.leaf),
            },
            // Streams here have one replica, so only that tier applies.
            jetstream: match limits.tiered_limits.get(AccountJetStream::TIER) {
                Some(tier) => tier.to_limits(true, &limits.tiered_limits),
                None => limits.jetstream.to_limits(false, [(&String::new(), &limits.jetstream)]),
            },
            name_in_jwt: Some(self.name.clone()).filter(|name| !name.is_empty()),
            ..Account::new(&self.subject)
        }
    }

    /// Checks what the signature cannot: that the content makes sense, and keeps its own limits.
    pub(crate) fn check(&self) -> Result<(), String> {
        let AccountBody { limits, imports, exports, authorization, .. } = &self.nats;
        let exceeds = |count, max| limit::<usize>(max).is_some_and(|max| count > max);
        let has_wildcard = exports.iter().any(|it| subject::has_wildcard(it.subject.as_bytes()));
        let why = if !KeyKind::Account.fits(&self.subject) {
            "the subject is not an account public key"
        } else if exceeds(imports.len(), limits.imports) {
            "the account contains more imports than allowed by the operator"
        } else if exceeds(exports.len(), limits.exports) {
            "the account contains more exports than allowed by the operator"
        } else if limits.exports >= 0 && !limits.wildcards && has_wildcard {
            "the account contains wildcard exports that are not allowed by the operator"
        } else if !authorization.xkey.is_empty() && !KeyKind::Curve.fits(&authorization.xkey) {
            "the xkey is not a valid public xkey"
        } else {
            return self.check_entries();
        };
        Err(why.into())
    }

    /// The rules of the JWT format. They let through some [entries that cannot
    /// work](AccountBody::unusable_entries), which must not cost the whole account.
    fn check_entries(&self) -> Result<(), String> {
        let AccountBody { imports, mappings, default_permissions, .. } = &self.nats;
        default_permissions.to_permissions().iter().try_for_each(|it| it.check())?;
        imports.iter().try_for_each(ImportClaim::check)?;
        for (source, destinations) in mappings {
            check_subject(source)?;
            let mut totals = BTreeMap::<_, usize>::new();
            for destination in destinations.iter().map(DestinationClaim::to_destination) {
                check_subject(&destination.subject)?;
                *totals.entry(destination.cluster).or_default() += usize::from(destination.weight);
            }
            if totals.into_values().any(|total| total > 100) {
                return Err(format!("the weights of mapping {source:?} exceed 100%"));
            }
        }
        for export in self.nats.to_exports() {
            check_subject(&export.subject)?;
            if export.account_token_position.is_some() {
                export.check()?;
            }
        }
        let exports = self.nats.exports.iter().enumerate();
        for (index, ExportClaim { kind, subject: narrow, .. }) in exports.clone() {
            let mut others = exports.clone().filter(|(at, it)| *at != index && it.kind == *kind);
            if others.any(|(_, wide)| subject::covers(wide.subject.as_bytes(), narrow.as_bytes())) {
                return Err(format!("another {kind} export already exports {narrow:?}"));
            }
        }
        Ok(())
    }
}

fn check_subject(subject: &str) -> Result<(), String> {
    is_allowed_subject(subject).then_some(()).ok_or_else(|| format!("invalid subject {subject:?}"))
}

impl JetStreamClaims {
    fn to_stated(&self) -> StatedLimits {
        StatedLimits {
            max_memory: self.mem_storage,
            max_storage: self.disk_storage,
            max_streams: self.streams,
            max_consumers: self.consumer,
            max_ack_pending: self.max_ack_pending,
            memory_max_stream_bytes: self.mem_max_stream_bytes,
            storage_max_stream_bytes: self.disk_max_stream_bytes,
            max_bytes_required: self.max_bytes_required,
        }
    }

    fn to_limits<'a>(
        &self,
        is_tiered: bool,
        tiers: impl IntoIterator<Item = (&'a String, &'a Self)>,
    ) -> Option<AccountJetStream> {
        let positive = |value| limit(value).filter(|&value: &u64| value > 0);
        (self.mem_storage != 0 || self.disk_storage != 0).then(|| AccountJetStream {
            max_memory: limit(self.mem_storage),
            max_storage: limit(self.disk_storage),
            max_streams: positive(self.streams),
            max_consumers: positive(self.consumer),
            max_ack_pending: positive(self.max_ack_pending),
            memory_max_stream_bytes: positive(self.mem_max_stream_bytes),
            storage_max_stream_bytes: positive(self.disk_max_stream_bytes),
            max_bytes_required: self.max_bytes_required,
            is_tiered,
            claimed: tiers.into_iter().map(|(name, it)| (name.clone(), it.to_stated())).collect(),
        })
    }
}

impl DestinationClaim {
    fn to_destination(&self) -> Destination {
        Destination {
            cluster: Some(self.cluster.clone()).filter(|name| !name.is_empty()),
            ..Destination::new(&self.subject, if self.weight == 0 { 100 } else { self.weight })
        }
    }
}

impl ExportClaim {
    /// Whether `importer` may use this export, given any activation that it needs. An export that
    /// cannot work allows nothing.
    pub(crate) fn is_open_to(&self, importer: &str, import: &Import) -> bool {
        let export = self.to_export();
        export.check().is_ok() && export.is_open_to(importer, import)
    }

    /// Open to all: an import that lacks the token it needs never reaches the router.
    fn to_export(&self) -> Export {
        let mut export = Export::new(self.kind, &self.subject);
        export.account_token_position = NonZeroUsize::new(self.account_token_position);
        export.response_type = match self.response_type.as_str() {
            "Stream" => ResponseType::Stream,
            "Chunked" => ResponseType::Chunked,
            _ => ResponseType::Singleton,
        };
        if self.response_threshold > 0 {
            export.response_threshold = Duration::from_nanos(self.response_threshold);
        }
        export
    }
}

impl ImportClaim {
    /// A local subject must work, or at least have a place for each wildcard of the exporter's.
    fn check(&self) -> Result<(), String> {
        check_subject(&self.subject)?;
        if self.local_subject.is_empty() || self.to_import().check().is_ok() {
            return Ok(());
        }
        check_subject(&self.local_subject)?;
        let stars = self.subject.split('.').filter(|&token| token == "*").count();
        let places = self.local_subject.split('.').filter_map(|token| match token {
            "*" => Some(0),
            _ => token.strip_prefix('$')?.parse::<usize>().ok(),
        });
        let has_tail = |subject: &str| subject.rsplit('.').next() == Some(">");
        let fits = places.clone().count() == stars
            && places.max().is_none_or(|highest| highest <= stars)
            && has_tail(&self.subject) == has_tail(&self.local_subject);
        let why = "the wildcards of the local subject do not match";
        fits.then_some(()).ok_or_else(|| self.to_import().error(why))
    }

    /// Its token, which must be for this very import. Whether that counts is up to the exporter.
    pub(crate) fn activation(
        &self,
        importer: &str,
    ) -> Result<Option<Claims<ActivationBody>>, String> {
        if self.token.is_empty() {
            return Ok(None);
        }
        let import = self.to_import();
        let token = Claims::<ActivationBody>::decode(&self.token)
            .map_err(|_| import.error("invalid activation token"))?;
        let ActivationBody { subject: offered, kind, issuer_account } = &token.nats;
        let exporter = if issuer_account.is_empty() { &token.issuer } else { issuer_account };
        let fits = (&**exporter, &*token.subject) == (&*self.account, importer)
            && *kind == self.kind.to_string()
            && subject::covers(offered.as_bytes(), import.subject.as_bytes());
        fits.then_some(Some(token)).ok_or_else(|| import.error("activation token doesn't match"))
    }

    pub(crate) fn to_import(&self) -> Import {
        let mut import = Import::new(self.kind, &self.account, &self.subject);
        import.share = self.share;
        match (self.local_subject.as_str(), self.to.as_str(), self.kind) {
            ("", "", _) => {}
            ("", prefix, ShareKind::Stream) => import.set_prefix(prefix),
            ("", remote, ShareKind::Service) => import.subject = remote.into(),
            (local, ..) => import.to = local.into(),
        }
        import
    }
}
