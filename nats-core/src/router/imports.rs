//! Turns an account's imports into subscriptions.
//!
//! A service import is a subscription in the importer's account that republishes in the exporter's.
//! A stream import has shadow subscriptions: see `shadows.rs`.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cmp::Ordering;
use core::mem;
use core::ops::Bound;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

use super::Router;
use super::account_updates::AccountUpdate;
use super::peer::PeerIndex;
use super::subscription::{DeliveryFlags, NewSubscription, Role};
use crate::config::{Import, Latency, ResponseType, ShareKind};
use crate::output::Outbox;
use crate::subject::{self, OverlapIndex, Transform};
use crate::types::{AccountId, SubscriptionKey};

/// The imports of all accounts.
#[derive(Debug, Default)]
pub(super) struct ImportTable {
    /// Every configured import, with its effect if an export allows it.
    all: BTreeMap<ImportKey, Option<ActiveImport>>,
    /// The shadow subscriptions, by their import and the importer's subscription.
    pub(super) shadows: BTreeMap<(ImportId, SubscriptionKey), SubscriptionKey>,
    last_id: ImportId,
}

impl ImportTable {
    pub(super) fn next_from_same_exporter(&self, after: &ImportKey) -> Option<&ImportKey> {
        let (next, _) = self.all.range((Bound::Excluded(after), Bound::Unbounded)).next()?;
        (next.import.account == after.import.account).then_some(next)
    }
}

/// An import of one account. Ordered by the exporter's name, and then by the importer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct ImportKey {
    importer: AccountId,
    import: Import,
}

impl ImportKey {
    pub(super) fn new(importer: AccountId, import: Import) -> Self {
        Self { importer, import }
    }

    /// A key just before the imports of `importer` from `exporter`.
    pub(super) fn before_all_from(exporter: &str, importer: AccountId) -> Self {
        Self::new(importer, Import::new(ShareKind::Stream, exporter, ""))
    }
}

impl Ord for ImportKey {
    fn cmp(&self, other: &Self) -> Ordering {
        let [own, other] =
            [self, other].map(|it| (&it.import.account, it.importer, it.import.sort_key()));
        own.cmp(&other)
    }
}

impl PartialOrd for ImportKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Identifies a [`ResolvedImport`]. Never reused.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ImportId(u64);

#[derive(Debug)]
struct ActiveImport {
    resolved: Arc<ResolvedImport>,
    /// The subscription of a service import. A stream import has none.
    subscription: Option<SubscriptionKey>,
}

/// An account's imports by their local pattern, and the subscriptions that the account itself owns.
#[derive(Debug, Default)]
pub(super) struct Imports {
    pub(super) streams: OverlapIndex<BTreeMap<ImportId, Arc<ResolvedImport>>>,
    /// The number of service imports with each pattern.
    services: OverlapIndex<usize>,
    /// The patterns of the account's subject index, in which a new stream import finds the
    /// subscriptions that it overlaps. Kept only while the account has stream imports.
    pub(super) patterns: Option<OverlapIndex<subject::Key>>,
    /// The interest-only subscriptions for mappings.
    mapping_subscriptions: Vec<SubscriptionKey>,
    /// The subscription for responses from this account to another. Added with the first service
    /// import into or out of the account, so that no message has to add it.
    response_subscription: Option<SubscriptionKey>,
}

/// An import, matched to an export that allows it.
#[derive(Debug)]
pub(super) struct ResolvedImport {
    pub(super) id: ImportId,
    pub(super) importer: AccountId,
    pub(super) exporter: AccountId,
    /// Transforms subjects in the direction of the message: exporter to importer for a stream,
    /// importer to exporter for a service.
    pub(super) transform: Transform,
    /// The pattern in the importer's account.
    pub(super) local_pattern: String,
    /// Whether the exporter receives the requester's details in `Nats-Request-Info`.
    pub(super) share: bool,
    pub(super) policy: ImportPolicy,
    /// Stops a stream import at once, since its shadow subscriptions are removed in slices.
    is_removed: AtomicBool,
}

/// What the export, or for a stream the import, says about the messages that pass.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct ImportPolicy {
    pub(super) responses: ResponsePolicy,
    pub(super) latency: Option<Arc<Latency>>,
    /// Whether a message trace continues in the account that receives the message.
    pub(super) allows_trace: bool,
}

/// The response type and response threshold of a service export.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ResponsePolicy {
    pub(super) kind: ResponseType,
    /// The longest wait for each response.
    pub(super) threshold: Duration,
}

impl Default for ResponsePolicy {
    fn default() -> Self {
        Self { kind: ResponseType::Singleton, threshold: Duration::from_secs(120) }
    }
}

impl ResolvedImport {
    pub(super) fn is_removed(&self) -> bool {
        self.is_removed.load(Relaxed)
    }

    /// The pattern in the exporter's account that a stream import maps to subjects of `pattern`.
    pub(super) fn exporter_pattern(&self, pattern: &[u8]) -> Option<Vec<u8>> {
        // An import only reorders wildcard tokens. Transforming numbered markers shows where each
        // goes.
        let source = subject::tokens(self.transform.source().as_bytes()).enumerate();
        let mark = |(index, token): (usize, &[u8])| match token {
            b"*" | b">" => format!("\t{index}").into_bytes(),
            _ => token.to_vec(),
        };
        let mut marked: Vec<Vec<u8>> = source.map(mark).collect();
        let mut moved = Vec::new();
        self.transform
            .apply(&marked.join(&b'.'), &mut fastrand::Rng::with_seed(0), &mut moved)
            .then_some(())?;

        let intersection = intersect(self.local_pattern.as_bytes(), pattern)?;
        let token_count = subject::tokens(&moved).count();
        let parts = intersection.splitn(token_count, |&byte| byte == b'.');
        for (mark, part) in subject::tokens(&moved).zip(parts) {
            if let Some(token) = marked.iter_mut().find(|it| mark.starts_with(b"\t") && *it == mark)
            {
                *token = part.to_vec();
            }
        }
        Some(marked.join(&b'.'))
    }
}

/// The pattern of the subjects that match both patterns, if there are any.
fn intersect(one: &[u8], other: &[u8]) -> Option<Vec<u8>> {
    subject::overlaps(one, other).then(|| {
        let (mut one, mut other) = (subject::tokens(one), subject::tokens(other));
        let mut both = Vec::new();
        while let (Some(a), Some(b)) = (one.next(), other.next()) {
            match (a, b) {
                (b">", first) => both.extend([first].into_iter().chain(&mut other)),
                (first, b">") => both.extend([first].into_iter().chain(&mut one)),
                (b"*", token) | (token, _) => both.push(token),
            }
        }
        both.join(&b'.')
    })
}

/// Whether `test` is true for each pattern that the `transforms` of stream imports map `pattern` to.
#[cfg(feature = "jetstream")]
pub(super) fn all_imported<'a>(
    mut transforms: impl Iterator<Item = &'a Transform>,
    pattern: &[u8],
    test: impl Fn(&[u8]) -> bool,
) -> bool {
    let mut imported = Vec::new();
    transforms.all(|transform| {
        intersect(transform.source().as_bytes(), pattern).is_none_or(|intersection| {
            !transform.apply(&intersection, &mut fastrand::Rng::with_seed(0), &mut imported)
                || test(&imported)
        })
    })
}

impl Router {
    /// The active stream imports of `importer` from `exporter`, each with its transform.
    pub(super) fn stream_imports(
        &self,
        importer: AccountId,
        exporter: AccountId,
    ) -> impl Iterator<Item = (&Import, &Transform)> {
        let name = self.account_name(exporter);
        let imports = self.import_table.all.range(ImportKey::before_all_from(name, importer)..);
        let streams = imports.take_while(move |(key, _)| {
            (key.importer, key.import.kind, &*key.import.account)
                == (importer, ShareKind::Stream, name)
        });
        streams.filter_map(move |(key, active)| {
            let resolved = &active.as_ref()?.resolved;
            (resolved.exporter == exporter).then_some((&key.import, &resolved.transform))
        })
    }

    /// Whether a service import of `account` overlaps `pattern`.
    #[cfg(feature = "jetstream")]
    pub(crate) fn imports_service(&self, account: AccountId, pattern: &[u8]) -> bool {
        let mut is_found = false;
        self.accounts[account].imports.services.overlapping(pattern, |_| is_found = true);
        is_found
    }
}

impl Router {
    /// Adds an import to the table if it is new, and makes its effect match the exporter's current
    /// exports.
    pub(super) fn resolve(&mut self, key: ImportKey, out: &mut Outbox) {
        let mut outdated = self.import_table.all.remove(&key).flatten();
        let active = self.find_export(&key).and_then(|(exporter, policy)| {
            if key.import.kind == ShareKind::Service {
                // A response that has a reply subject is a request in the opposite direction.
                self.ensure_response_subscription(exporter);
                self.ensure_response_subscription(key.importer);
            } else if policy.allows_trace {
                // The reports of the importer's leaves return as responses do.
                self.ensure_response_subscription(key.importer);
            }
            let unchanged = outdated
                .take_if(|it| (it.resolved.exporter, &it.resolved.policy) == (exporter, &policy));
            unchanged.or_else(|| self.activate(&key, exporter, policy))
        });
        self.import_table.all.insert(key, active);
        if let Some(outdated) = outdated {
            self.deactivate(outdated, out);
        }
    }

    pub(super) fn remove_import(&mut self, key: &ImportKey, out: &mut Outbox) {
        if let Some(active) = self.import_table.all.remove(key).flatten() {
            self.deactivate(active, out);
        }
    }

    /// The exporter and the policy, if both accounts exist and an export fits.
    fn find_export(&mut self, key: &ImportKey) -> Option<(AccountId, ImportPolicy)> {
        let exporter = self.account_id(&key.import.account)?;
        let config = &self.accounts[exporter].config;
        self.work.add_scan(config.exports.iter().map(|export| 1 + export.accounts.len()).sum());
        let export = config.export_for(&self.account(key.importer)?.name, &key.import)?;
        let policy = match key.import.kind {
            ShareKind::Stream => {
                ImportPolicy { allows_trace: key.import.allow_trace, ..ImportPolicy::default() }
            }
            ShareKind::Service => ImportPolicy {
                responses: ResponsePolicy {
                    kind: export.response_type,
                    threshold: export.response_threshold,
                },
                latency: export.latency.clone().map(Arc::new),
                allows_trace: export.allow_trace,
            },
        };
        Some((exporter, policy))
    }

    fn activate(
        &mut self,
        &ImportKey { importer, ref import }: &ImportKey,
        exporter: AccountId,
        policy: ImportPolicy,
    ) -> Option<ActiveImport> {
        let transform = import.transform().ok()?;
        self.import_table.last_id.0 += 1;
        let resolved = Arc::new(ResolvedImport {
            id: self.import_table.last_id,
            importer,
            exporter,
            local_pattern: match import.kind {
                ShareKind::Stream => transform.destination_pattern(),
                ShareKind::Service => transform.source().into(),
            },
            transform,
            share: import.share,
            policy,
            is_removed: AtomicBool::new(false),
        });
        let (imports, pattern) =
            (&mut self.accounts[importer].imports, resolved.local_pattern.as_bytes());
        let subscription = match import.kind {
            ShareKind::Stream => {
                imports.streams.update(pattern, |all| {
                    all.insert(resolved.id, resolved.clone());
                    true
                });
                let updates = &mut self.account_updates;
                imports.patterns.get_or_insert_with(|| {
                    updates.push(importer, AccountUpdate::IndexPatterns { slot: 0 });
                    OverlapIndex::default()
                });
                updates.push(importer, AccountUpdate::AddShadows(resolved.clone(), None));
                None
            }
            ShareKind::Service => {
                imports.services.update(pattern, |count| {
                    *count += 1;
                    true
                });
                let role = Role::ServiceImport(resolved.clone());
                Some(self.add_account_subscription(importer, pattern, role))
            }
        };
        Some(ActiveImport { resolved, subscription })
    }

    fn deactivate(
        &mut self,
        ActiveImport { resolved, subscription }: ActiveImport,
        out: &mut Outbox,
    ) {
        resolved.is_removed.store(true, Relaxed);
        let (importer, pattern) = (resolved.importer, resolved.local_pattern.as_bytes());
        // The slot of a removed importer is freed once it has no subscription.
        if !self.has_account_slot(importer) {
            return;
        }
        let imports = &mut self.accounts[importer].imports;
        if let Some(key) = subscription {
            imports.services.update(pattern, |count| {
                *count -= 1;
                *count > 0
            });
            self.remove_from_index(key);
            return;
        }
        imports.streams.update(pattern, |all| {
            all.remove(&resolved.id);
            !all.is_empty()
        });
        if imports.streams.is_empty() {
            out.discard(imports.patterns.take());
        }
        self.account_updates.push(importer, AccountUpdate::RemoveShadows(resolved.id));
    }

    /// Makes the subscriptions for an account's mappings match its configuration. A removed account
    /// also loses its subscription for responses.
    pub(super) fn update_own_subscriptions(&mut self, account: AccountId) {
        let config = self.account(account).cloned();
        let mappings = config.iter().flat_map(|config| &config.mappings);
        let keys = mappings
            .map(|it| {
                self.add_account_subscription(account, it.source.as_bytes(), Role::InterestOnly)
            })
            .collect();
        // The old subscriptions are removed last, so that other servers see no gap in unchanged
        // interest.
        let imports = &mut self.accounts[account].imports;
        let mut outdated = mem::replace(&mut imports.mapping_subscriptions, keys);
        outdated.extend(imports.response_subscription.take_if(|_| config.is_none()));
        for key in outdated {
            self.remove_from_index(key);
        }
        // With gateways, the system account answers other accounts' requests about themselves.
        if self.options.has_gateways() && self.system_account() == Some(account) {
            self.ensure_response_subscription(account);
        }
    }

    /// Subscribes in `account` to the responses to requests from other accounts, if not yet done.
    fn ensure_response_subscription(&mut self, account: AccountId) {
        let state = &self.accounts[account];
        if state.imports.response_subscription.is_none() {
            let pattern = [&state.reply_prefix[..], b">"].concat();
            let key = self.add_account_subscription(account, &pattern, Role::ServiceResponse);
            self.accounts[account].imports.response_subscription = Some(key);
        }
    }

    /// Adds a subscription that the account itself owns, rather than a connection.
    pub(super) fn add_account_subscription(
        &mut self,
        account: AccountId,
        pattern: &[u8],
        role: Role,
    ) -> SubscriptionKey {
        let (owner, flags) = (PeerIndex::ACCOUNT, DeliveryFlags::empty());
        self.add_to_index(NewSubscription {
            owner,
            account,
            pattern,
            queue: None,
            sid: b"",
            flags,
            role,
        })
    }
}
