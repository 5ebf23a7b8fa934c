//! Turns an account's imports into subscriptions.
//!
//! A service import is a subscription in the importer's account that republishes in the exporter's.
//! A stream import adds a shadow subscription in the exporter's account for each subscription of
//! the importer that overlaps it. Other servers of a cluster expect exactly this interest.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::Router;
use super::peer::PeerIndex;
use super::remote::Relation;
use super::subscription::{DeliveryFlags, NewSubscription, Role, Subscription};
use crate::config::{Import, ResponseType, ShareKind};
use crate::subject::{self, Transform};
use crate::types::{AccountId, SubscriptionKey};

/// An account's resolved imports, and the subscriptions that the account itself owns.
#[derive(Debug, Default)]
pub(super) struct Imports {
    streams: Vec<Arc<ResolvedImport>>,
    /// The subscriptions for service imports, and the interest-only subscriptions for mappings.
    account_subscriptions: Vec<SubscriptionKey>,
    /// The subscription for responses to requests from other accounts. Added on first need.
    response_subscription: Option<SubscriptionKey>,
}

/// An import, matched to an export that allows it.
#[derive(Debug)]
pub(super) struct ResolvedImport {
    pub(super) importer: AccountId,
    pub(super) exporter: AccountId,
    /// Transforms subjects in the direction of the message: exporter to importer for a stream,
    /// importer to exporter for a service.
    pub(super) transform: Transform,
    /// Whether the exporter receives the requester's details in `Nats-Request-Info`.
    pub(super) share: bool,
    pub(super) response_policy: ResponsePolicy,
}

/// The response type and response threshold of a service export.
#[derive(Debug, Clone, Copy)]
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
    /// The pattern in the exporter's account that a stream import maps to subjects of `pattern`.
    fn exporter_pattern(&self, pattern: &[u8]) -> Option<Vec<u8>> {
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

        let local = self.transform.destination_pattern();
        let intersection = intersect(local.as_bytes(), pattern)?;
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

#[cfg(feature = "jetstream")]
impl Router {
    /// The patterns that the stream imports of `importer` map `pattern` of `exporter` to.
    pub(super) fn imported_as(
        &self,
        importer: AccountId,
        exporter: AccountId,
        pattern: &[u8],
    ) -> impl Iterator<Item = Vec<u8>> {
        let imports = self.accounts[importer].imports.streams.iter();
        imports.filter(move |import| import.exporter == exporter).filter_map(move |import| {
            let (transform, mut name) = (&import.transform, Vec::new());
            let intersection = intersect(transform.source().as_bytes(), pattern)?;
            transform
                .apply(&intersection, &mut fastrand::Rng::with_seed(0), &mut name)
                .then_some(name)
        })
    }

    /// Whether a service import of `account` overlaps `pattern`.
    pub(crate) fn imports_service(&self, account: AccountId, pattern: &[u8]) -> bool {
        self.accounts[account].imports.account_subscriptions.iter().any(|&key| {
            matches!(self.subscriptions[key].role(), Role::ServiceImport(import)
                if subject::overlaps(import.transform.source().as_bytes(), pattern))
        })
    }
}

impl Router {
    /// Rebuilds an account's imports from its configuration and that of its exporters.
    pub(super) fn resolve_imports(&mut self, account: AccountId) {
        let imports = &mut self.accounts[account].imports;
        let had_streams = !mem::take(&mut imports.streams).is_empty();
        // The old subscriptions are removed last, so that other servers see no gap in unchanged
        // interest.
        let mut outdated = mem::take(&mut imports.account_subscriptions);
        let config = self.account(account).cloned();
        outdated.extend(
            self.accounts[account].imports.response_subscription.take_if(|_| config.is_none()),
        );
        for import in config.iter().flat_map(|config| &config.imports) {
            let Some(resolved) = self.resolve_import(account, import).map(Arc::new) else {
                continue;
            };
            if import.kind == ShareKind::Stream {
                self.accounts[account].imports.streams.push(resolved);
                continue;
            }
            self.ensure_response_subscription(resolved.exporter);
            let pattern = String::from(resolved.transform.source());
            let key = self.add_account_subscription(
                account,
                pattern.as_bytes(),
                Role::ServiceImport(resolved),
            );
            self.accounts[account].imports.account_subscriptions.push(key);
        }
        for mapping in config.iter().flat_map(|config| &config.mappings) {
            let key = self.add_account_subscription(
                account,
                mapping.source.as_bytes(),
                Role::InterestOnly,
            );
            self.accounts[account].imports.account_subscriptions.push(key);
        }
        for key in outdated {
            self.remove_from_index(key);
        }
        if had_streams || !self.accounts[account].imports.streams.is_empty() {
            let interests = self.accounts[account].index.values();
            let mut keys: Vec<_> = interests.flat_map(|interest| interest.members()).collect();
            // An account that imports from itself has shadow subscriptions in this list, which
            // `update_shadows` removes.
            keys.retain(|&key| self.stream_imports_apply_to(&self.subscriptions[key]));
            for key in keys {
                self.update_shadows(key);
            }
        }
    }

    /// Subscribes in `account` to the responses to requests from other accounts, if not yet done.
    pub(super) fn ensure_response_subscription(&mut self, account: AccountId) {
        let state = &self.accounts[account];
        if state.imports.response_subscription.is_none() {
            let pattern = [&state.reply_prefix[..], b">"].concat();
            let key = self.add_account_subscription(account, &pattern, Role::ServiceResponse);
            self.accounts[account].imports.response_subscription = Some(key);
        }
    }

    /// Replaces the shadow subscriptions of the subscription `of`.
    pub(super) fn update_shadows(&mut self, of: SubscriptionKey) {
        let outdated = self.subscriptions[of].take_shadows();
        let subscription = &self.subscriptions[of];
        if !self.accounts[subscription.account].imports.streams.is_empty()
            && self.stream_imports_apply_to(subscription)
        {
            self.add_shadows(of);
        }
        for shadow in outdated {
            self.remove_from_index(shadow);
        }
    }

    /// Whether stream imports apply to `subscription`. The server behind a route creates its own
    /// shadow subscriptions, and sends their interest.
    fn stream_imports_apply_to(&self, subscription: &Subscription) -> bool {
        match subscription.role() {
            Role::Client | Role::Internal => true,
            Role::Remote { .. } => {
                !self.relation(subscription.owner).is_some_and(Relation::applies_imports)
            }
            Role::Shadow { .. }
            | Role::ServiceImport(_)
            | Role::ServiceResponse
            | Role::InterestOnly => false,
        }
    }

    fn add_shadows(&mut self, of: SubscriptionKey) {
        let subscription = &self.subscriptions[of];
        let streams = &self.accounts[subscription.account].imports.streams;
        let pattern = self.pattern(subscription);
        let shadows =
            streams.iter().filter_map(|it| Some((it.exporter_pattern(pattern)?, it.clone())));
        let (owner, queue) = (subscription.owner, subscription.queue().cloned());
        let (flags, is_remote) =
            (subscription.flags & DeliveryFlags::TRACKS_REPLIES, subscription.is_remote());
        for (pattern, import) in shadows.collect::<Vec<_>>() {
            let (account, role) = (import.exporter, Role::Shadow { of, import, is_remote });
            let (pattern, queue) = (&pattern[..], queue.as_deref());
            let shadow = self.add_to_index(NewSubscription {
                owner,
                account,
                pattern,
                queue,
                sid: b"",
                flags,
                role,
            });
            self.subscriptions[of].add_shadow(shadow);
        }
    }

    /// Adds a subscription that the account itself owns, rather than a connection.
    pub(super) fn add_account_subscription(
        &mut self,
        account: AccountId,
        pattern: &[u8],
        role: Role,
    ) -> SubscriptionKey {
        let (owner, mut flags) = (PeerIndex::ACCOUNT, DeliveryFlags::empty());
        flags.set(DeliveryFlags::TRACKS_REPLIES, !matches!(role, Role::InterestOnly));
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

    fn resolve_import(&self, importer: AccountId, import: &Import) -> Option<ResolvedImport> {
        let exporter = self.account_id(&import.account)?;
        let export =
            self.accounts[exporter].config.export_for(self.account_name(importer), import)?;
        let response_policy =
            ResponsePolicy { kind: export.response_type, threshold: export.response_threshold };
        Some(ResolvedImport {
            importer,
            exporter,
            transform: import.transform().ok()?,
            share: import.share,
            response_policy,
        })
    }
}
