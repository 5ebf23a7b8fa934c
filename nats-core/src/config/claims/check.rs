//! Validates the content of an account JWT whose signature is correct.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};

use super::account::{exports_of, to_destination, to_msg_trace};
use super::{to_import, to_permissions, to_share_kind};
use crate::jwt::{
    AccountBody, ActivationBody, Claims, ExportClaim, ExportKind, ImportClaim, KeyKind,
    is_allowed_subject, limit,
};
use crate::subject;

/// Checks that an account's claims are consistent, and within the account's own limits.
pub(crate) fn check_account(claims: &Claims<AccountBody>) -> Result<(), String> {
    let AccountBody { limits, imports, exports, authorization, .. } = &claims.nats;
    let exceeds = |count, max| limit::<usize>(max).is_some_and(|max| count > max);
    let has_wildcard = exports.iter().any(|it| subject::has_wildcard(it.subject.as_bytes()));
    let error = if !KeyKind::Account.is_public_key(&claims.subject) {
        "the subject is not an account public key"
    } else if exceeds(imports.len(), limits.imports) {
        "the account contains more imports than allowed by the operator"
    } else if exceeds(exports.len(), limits.exports) {
        "the account contains more exports than allowed by the operator"
    } else if limits.exports >= 0 && !limits.wildcards && has_wildcard {
        "the account contains wildcard exports that are not allowed by the operator"
    } else if !authorization.xkey.is_empty() && !KeyKind::Curve.is_public_key(&authorization.xkey) {
        "the xkey is not a valid public xkey"
    } else {
        return check_entries(&claims.nats);
    };
    Err(error.into())
}

/// Checks the rules of the JWT format. Those rules allow some [entries that cannot
/// work](super::unusable_entries), which must not invalidate the whole account.
fn check_entries(body: &AccountBody) -> Result<(), String> {
    let AccountBody { imports, mappings, default_permissions, .. } = body;
    to_permissions(default_permissions).iter().try_for_each(|it| it.check())?;
    imports.iter().try_for_each(check_import)?;
    body.trace.iter().try_for_each(|trace| to_msg_trace(trace).check())?;
    for (source, destinations) in mappings {
        check_subject(source)?;
        let mut totals = BTreeMap::<_, usize>::new();
        for destination in destinations.iter().map(to_destination) {
            check_subject(&destination.subject)?;
            *totals.entry(destination.cluster).or_default() += usize::from(destination.weight);
        }
        if totals.into_values().any(|total| total > 100) {
            return Err(format!("the weights of mapping {source:?} exceed 100%"));
        }
    }
    for export in exports_of(body) {
        check_subject(&export.subject)?;
        if export.account_token_position.is_some() || export.allow_trace || export.latency.is_some()
        {
            export.check()?;
        }
        if let Some(latency) = &export.latency {
            latency.check().map_err(|reason| export.latency_error(&reason))?;
        }
    }
    let exports = body.exports.iter().enumerate();
    for (index, ExportClaim { kind, subject: narrow, .. }) in exports.clone() {
        let mut others = exports.clone().filter(|(at, it)| *at != index && it.kind == *kind);
        if others.any(|(_, wide)| subject::covers(wide.subject.as_bytes(), narrow.as_bytes())) {
            let kind = to_share_kind(*kind);
            return Err(format!("another {kind} export already exports {narrow:?}"));
        }
    }
    Ok(())
}

fn check_subject(subject: &str) -> Result<(), String> {
    is_allowed_subject(subject).then_some(()).ok_or_else(|| format!("invalid subject {subject:?}"))
}

/// Checks that an import's local subject is valid, or at least has a token for each wildcard in the
/// exporter's subject.
fn check_import(claim: &ImportClaim) -> Result<(), String> {
    check_subject(&claim.subject)?;
    if claim.allow_trace && claim.kind == ExportKind::Service {
        return to_import(claim).check();
    }
    if claim.local_subject.is_empty() || to_import(claim).check().is_ok() {
        return Ok(());
    }
    check_subject(&claim.local_subject)?;
    let stars = claim.subject.split('.').filter(|&token| token == "*").count();
    let wildcard_refs = claim.local_subject.split('.').filter_map(|token| match token {
        "*" => Some(0),
        _ => token.strip_prefix('$')?.parse::<usize>().ok(),
    });
    let has_tail = |subject: &str| subject.rsplit('.').next() == Some(">");
    let is_match = wildcard_refs.clone().count() == stars
        && wildcard_refs.max().is_none_or(|highest| highest <= stars)
        && has_tail(&claim.subject) == has_tail(&claim.local_subject);
    let error = "the wildcards of the local subject do not match";
    is_match.then_some(()).ok_or_else(|| to_import(claim).error(error))
}

/// Decodes an import's activation token, and checks that it matches the import. The token's issuer,
/// validity period and revocation are checked later, against the exporter.
pub(crate) fn check_activation(
    claim: &ImportClaim,
    importer: &str,
) -> Result<Option<Claims<ActivationBody>>, String> {
    if claim.token.is_empty() {
        return Ok(None);
    }
    let import = to_import(claim);
    let token = Claims::<ActivationBody>::decode(&claim.token)
        .map_err(|_| import.error("invalid activation token"))?;
    let ActivationBody { subject: activated, kind, issuer_account } = &token.nats;
    let exporter = if issuer_account.is_empty() { &token.issuer } else { issuer_account };
    let is_match = (&**exporter, &*token.subject) == (&*claim.account, importer)
        && *kind == import.kind.to_string()
        && subject::covers(activated.as_bytes(), import.subject.as_bytes());
    is_match.then_some(Some(token)).ok_or_else(|| import.error("activation token doesn't match"))
}
