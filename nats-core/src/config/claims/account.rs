//! Converts an account JWT to an [`Account`].

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::num::NonZeroUsize;
use core::time::Duration;

use super::to_permissions;
use crate::config::{
    Account, AccountJetStream, AccountLimits, Destination, Export, Import, Latency,
    LatencySampling, Mapping, MsgTrace, ReportedLimits, ResponseType, ShareKind,
};
use crate::jwt::{
    AccountBody, Claims, DestinationClaim, ExportClaim, ExportKind, ImportClaim, JetStreamClaims,
    LatencyClaim, SamplingClaim, TraceClaim, limit,
};

/// Converts an account JWT, except for its imports, which depend on other accounts.
pub(crate) fn to_account(claims: &Claims<AccountBody>) -> Account {
    let AccountBody { limits, default_permissions, .. } = &claims.nats;
    Account {
        default_permissions: to_permissions(default_permissions),
        exports: usable_exports(&claims.nats),
        msg_trace: claims.nats.trace.as_ref().map(to_msg_trace),
        mappings: mappings_of(&claims.nats).filter(|it| it.check().is_ok()).collect(),
        limits: AccountLimits {
            max_connections: limit(limits.conn),
            max_subscriptions: limit(limits.subs),
            max_payload: limit(limits.payload),
            max_leafnodes: limit(limits.leaf),
        },
        jetstream: to_jetstream(&limits.jetstream, &limits.tiered_limits),
        name_in_jwt: Some(claims.name.clone()).filter(|name| !name.is_empty()),
        ..Account::new(&claims.subject)
    }
}

/// The error of each mapping, export and import that is skipped, because it is valid in a JWT but
/// cannot work.
pub(crate) fn unusable_entries(body: &AccountBody) -> impl Iterator<Item = String> {
    let imports = body.imports.iter().map(|claim| to_import(claim).check());
    let all: Vec<_> = exports_of(body).collect();
    let exports: Vec<_> = all.iter().map(|it| it.check().and(it.check_latency(&all))).collect();
    let mappings = mappings_of(body).map(|mapping| mapping.check());
    mappings.chain(exports).chain(imports).filter_map(Result::err)
}

/// An export whose latency tracking cannot work is kept without it.
fn usable_exports(body: &AccountBody) -> Vec<Export> {
    let all: Vec<_> = exports_of(body).collect();
    let usable = all.iter().filter(|it| it.check().is_ok()).map(|export| Export {
        latency: export.check_latency(&all).ok().and_then(|()| export.latency.clone()),
        ..export.clone()
    });
    usable.collect()
}

pub(super) fn to_msg_trace(claim: &TraceClaim) -> MsgTrace {
    let sampling = if claim.sampling == 0 { 100 } else { claim.sampling };
    MsgTrace { sampling, ..MsgTrace::new(&claim.dest) }
}

fn to_latency(claim: &LatencyClaim) -> Latency {
    let sampling = match &claim.sampling {
        None | Some(SamplingClaim::Percent(0)) => LatencySampling::Headers,
        Some(SamplingClaim::Word(word)) if word.eq_ignore_ascii_case("headers") => {
            LatencySampling::Headers
        }
        Some(SamplingClaim::Percent(percent)) => LatencySampling::Percent(*percent),
        // Any other word becomes a percentage that `Latency::check` refuses.
        Some(SamplingClaim::Word(_)) => LatencySampling::Percent(0),
    };
    Latency { sampling, ..Latency::new(&claim.results) }
}

fn mappings_of(body: &AccountBody) -> impl Iterator<Item = Mapping> {
    body.mappings.iter().map(|(source, destinations)| {
        Mapping::new(source, destinations.iter().map(to_destination).collect())
    })
}
pub(super) fn exports_of(body: &AccountBody) -> impl Iterator<Item = Export> {
    body.exports.iter().map(to_export)
}

fn to_reported_limits(claims: &JetStreamClaims) -> ReportedLimits {
    ReportedLimits {
        max_memory: claims.mem_storage,
        max_storage: claims.disk_storage,
        max_streams: claims.streams,
        max_consumers: claims.consumer,
        max_ack_pending: claims.max_ack_pending,
        memory_max_stream_bytes: claims.mem_max_stream_bytes,
        storage_max_stream_bytes: claims.disk_max_stream_bytes,
        max_bytes_required: claims.max_bytes_required,
    }
}

/// An account has JetStream if its JWT grants any storage. Tiers replace the plain limits.
fn to_jetstream(
    plain: &JetStreamClaims,
    tiers: &BTreeMap<String, JetStreamClaims>,
) -> Option<AccountJetStream> {
    let has_storage =
        |claims: &JetStreamClaims| claims.mem_storage != 0 || claims.disk_storage != 0;
    if tiers.is_empty() {
        let jwt_limits = [(String::new(), to_reported_limits(plain))].into();
        return has_storage(plain)
            .then(|| AccountJetStream { jwt_limits, ..to_jetstream_limits(plain) });
    }
    let by_replicas = AccountJetStream::TIERS
        .iter()
        .zip(1..)
        .filter_map(|(&name, replicas)| Some((replicas, to_jetstream_limits(tiers.get(name)?))));
    let by_replicas: BTreeMap<_, _> = by_replicas.collect();
    let single_replica = by_replicas.get(&1).cloned().unwrap_or_default();
    tiers.values().any(has_storage).then(|| AccountJetStream {
        tiers: Some(by_replicas),
        jwt_limits: tiers.iter().map(|(name, it)| (name.clone(), to_reported_limits(it))).collect(),
        ..single_replica
    })
}

fn to_jetstream_limits(claims: &JetStreamClaims) -> AccountJetStream {
    let positive = |value| limit(value).filter(|&value: &u64| value > 0);
    AccountJetStream {
        max_memory: limit(claims.mem_storage),
        max_storage: limit(claims.disk_storage),
        max_streams: positive(claims.streams),
        max_consumers: positive(claims.consumer),
        max_ack_pending: positive(claims.max_ack_pending),
        memory_max_stream_bytes: positive(claims.mem_max_stream_bytes),
        storage_max_stream_bytes: positive(claims.disk_max_stream_bytes),
        max_bytes_required: claims.max_bytes_required,
        ..AccountJetStream::default()
    }
}

pub(super) fn to_destination(claim: &DestinationClaim) -> Destination {
    Destination {
        cluster: Some(claim.cluster.clone()).filter(|name| !name.is_empty()),
        ..Destination::new(&claim.subject, if claim.weight == 0 { 100 } else { claim.weight })
    }
}

/// Whether `importer` may use this export, assuming that it has any required activation token. An
/// invalid export allows nothing.
pub(crate) fn is_export_open_to(claim: &ExportClaim, importer: &str, import: &Import) -> bool {
    let export = to_export(claim);
    export.check().is_ok() && export.allows_importer(importer, import)
}

/// Converts to a public export. Activation tokens are checked earlier, so an import that lacks a
/// required token never reaches the router.
fn to_export(claim: &ExportClaim) -> Export {
    let mut export = Export::new(to_share_kind(claim.kind), &claim.subject);
    export.account_token_position = NonZeroUsize::new(claim.account_token_position);
    export.latency = claim.service_latency.as_ref().map(to_latency);
    export.allow_trace = claim.allow_trace;
    export.response_type = match claim.response_type.as_str() {
        "Stream" => ResponseType::Stream,
        "Chunked" => ResponseType::Chunked,
        _ => ResponseType::Singleton,
    };
    if claim.response_threshold > 0 {
        export.response_threshold = Duration::from_nanos(claim.response_threshold);
    }
    export
}

pub(crate) fn to_import(claim: &ImportClaim) -> Import {
    let mut import = Import::new(to_share_kind(claim.kind), &claim.account, &claim.subject);
    (import.share, import.allow_trace) = (claim.share, claim.allow_trace);
    match (claim.local_subject.as_str(), claim.to.as_str(), import.kind) {
        ("", "", _) => {}
        ("", prefix, ShareKind::Stream) => import.set_prefix(prefix),
        ("", remote, ShareKind::Service) => import.subject = remote.into(),
        (local, ..) => import.to = local.into(),
    }
    import
}

pub(crate) fn to_share_kind(kind: ExportKind) -> ShareKind {
    match kind {
        ExportKind::Stream => ShareKind::Stream,
        ExportKind::Service => ShareKind::Service,
    }
}
