//! Turning an account's imports into subscriptions.
//!
//! A service import is a subscription in the importer's account that republishes in the
//! exporter's. A stream import gives each subscription of the importer that it could feed a
//! shadow in the exporter's account. Other servers of a cluster expect exactly this interest.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::Router;
use super::peer::PeerIndex;
use super::remote::Relation;
use super::subscription::{Care, Draft, Role, Subscription};
use crate::config::{Import, ResponseType, ShareKind};
use crate::subject::{self, Transform};
use crate::types::{AccountId, SubscriptionKey};

/// What an account's imports have come to.
#[derive(Debug, Default)]
pub(super) struct Imports {
    streams: Vec<Arc<Bridge>>,
    /// The subscriptions of its service imports, and the beacons of its mappings.
    own: Vec<SubscriptionKey>,
    /// The subscription for answers to requests from other accounts, once one is needed.
    answers: Option<SubscriptionKey>,
}

/// An import that an export allows.
#[derive(Debug)]
pub(super) struct Bridge {
    pub(super) importer: AccountId,
    pub(super) exporter: AccountId,
    /// Rewrites subjects the way that messages go: streams to the importer, requests from it.
    pub(super) transform: Transform,
    /// Whether the exporter is told who sent a request.
    pub(super) share: bool,
    pub(super) answers: Answers,
}

/// How a service may answer one request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Answers {
    pub(super) kind: ResponseType,
    /// The longest wait for each answer.
    pub(super) threshold: Duration,
}

impl Default for Answers {
    fn default() -> Self {
        Self { kind: ResponseType::Singleton, threshold: Duration::from_secs(120) }
    }
}

impl Bridge {
    /// The exporter's subjects that a stream import turns into subjects of `pattern`.
    fn upstream(&self, pattern: &[u8]) -> Option<Vec<u8>> {
        // An import only moves tokens. Sending marks through it shows where each one goes.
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
        let narrowed = narrow(local.as_bytes(), pattern)?;
        let places = subject::tokens(&moved).count();
        let parts = narrowed.splitn(places, |&byte| byte == b'.');
        for (mark, part) in subject::tokens(&moved).zip(parts) {
            if let Some(token) = marked.iter_mut().find(|it| mark.starts_with(b"\t") && *it == mark)
            {
                *token = part.to_vec();
            }
        }
        Some(marked.join(&b'.'))
    }
}

/// The pattern of the subjects that match both, if any do.
fn narrow(one: &[u8], other: &[u8]) -> Option<Vec<u8>> {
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
    /// What the stream imports of `importer` make of the subjects of `pattern` in `exporter`.
    pub(super) fn imported_as(
        &self,
        importer: AccountId,
        exporter: AccountId,
        pattern: &[u8],
    ) -> impl Iterator<Item = Vec<u8>> {
        let imports = self.accounts[importer].imports.streams.iter();
        imports.filter(move |import| import.exporter == exporter).filter_map(move |import| {
            let (transform, mut name) = (&import.transform, Vec::new());
            let taken = narrow(transform.source().as_bytes(), pattern)?;
            transform.apply(&taken, &mut fastrand::Rng::with_seed(0), &mut name).then_some(name)
        })
    }

    /// Whether a service import takes some of the requests of `pattern` out of `account`.
    pub(crate) fn imports_service(&self, account: AccountId, pattern: &[u8]) -> bool {
        self.accounts[account].imports.own.iter().any(|&key| {
            matches!(self.subscriptions[key].role(), Role::Request(import)
                if subject::overlaps(import.transform.source().as_bytes(), pattern))
        })
    }
}

impl Router {
    /// Brings an account's imports in line with its settings and with those of its exporters.
    pub(super) fn resolve_imports(&mut self, account: AccountId) {
        let imports = &mut self.accounts[account].imports;
        let had_streams = !mem::take(&mut imports.streams).is_empty();
        // They go last, so that other servers see no gap in interest that stays.
        let mut outdated = mem::take(&mut imports.own);
        let config = self.account(account).cloned();
        outdated.extend(self.accounts[account].imports.answers.take_if(|_| config.is_none()));
        for import in config.iter().flat_map(|config| &config.imports) {
            let Some(bridge) = self.bridge(account, import).map(Arc::new) else {
                continue;
            };
            if import.kind == ShareKind::Stream {
                self.accounts[account].imports.streams.push(bridge);
                continue;
            }
            self.open_ways_back(bridge.exporter);
            let pattern = String::from(bridge.transform.source());
            let key = self.file_own(account, pattern.as_bytes(), Role::Request(bridge));
            self.accounts[account].imports.own.push(key);
        }
        for mapping in config.iter().flat_map(|config| &config.mappings) {
            let key = self.file_own(account, mapping.source.as_bytes(), Role::Beacon);
            self.accounts[account].imports.own.push(key);
        }
        for key in outdated {
            self.unfile(key);
        }
        if had_streams || !self.accounts[account].imports.streams.is_empty() {
            let interests = self.accounts[account].index.values();
            let mut keys: Vec<_> = interests.flat_map(|interest| interest.members()).collect();
            // An account that imports from itself has shadows here, which casting removes.
            keys.retain(|&key| self.can_import(&self.subscriptions[key]));
            for key in keys {
                self.cast_shadows(key);
            }
        }
    }

    /// Makes sure that answers to requests from other accounts are heard in `account`.
    pub(super) fn open_ways_back(&mut self, account: AccountId) {
        let state = &self.accounts[account];
        if state.imports.answers.is_none() {
            let pattern = [&state.reply_prefix[..], b">"].concat();
            let key = self.file_own(account, &pattern, Role::Response);
            self.accounts[account].imports.answers = Some(key);
        }
    }

    /// Gives a subscription its shadows, in place of those it had.
    pub(super) fn cast_shadows(&mut self, of: SubscriptionKey) {
        let outdated = self.subscriptions[of].take_shadows();
        let subscription = &self.subscriptions[of];
        if !self.accounts[subscription.account].imports.streams.is_empty()
            && self.can_import(subscription)
        {
            self.add_shadows(of);
        }
        for shadow in outdated {
            self.unfile(shadow);
        }
    }

    /// A route's server casts shadows of its own, and tells of them.
    fn can_import(&self, subscription: &Subscription) -> bool {
        match subscription.role() {
            Role::Client | Role::Service => true,
            Role::Remote { .. } => {
                !self.relation(subscription.owner).is_some_and(Relation::applies_imports)
            }
            Role::Shadow { .. } | Role::Request(_) | Role::Response | Role::Beacon => false,
        }
    }

    fn add_shadows(&mut self, of: SubscriptionKey) {
        let subscription = &self.subscriptions[of];
        let streams = &self.accounts[subscription.account].imports.streams;
        let pattern = self.pattern(subscription);
        let fed_by = streams.iter().filter_map(|it| Some((it.upstream(pattern)?, it.clone())));
        let (owner, queue) = (subscription.owner, subscription.queue().cloned());
        let (care, is_remote) = (subscription.care & Care::NOTES_REPLIES, subscription.is_remote());
        for (pattern, import) in fed_by.collect::<Vec<_>>() {
            let (account, role) = (import.exporter, Role::Shadow { of, import, is_remote });
            let (pattern, queue) = (&pattern[..], queue.as_deref());
            let shadow = self.file(Draft { owner, account, pattern, queue, sid: b"", care, role });
            self.subscriptions[of].add_shadow(shadow);
        }
    }

    /// Adds a subscription that belongs to the account itself.
    pub(super) fn file_own(
        &mut self,
        account: AccountId,
        pattern: &[u8],
        role: Role,
    ) -> SubscriptionKey {
        let (owner, mut care) = (PeerIndex::NOBODY, Care::empty());
        care.set(Care::NOTES_REPLIES, !matches!(role, Role::Beacon));
        self.file(Draft { owner, account, pattern, queue: None, sid: b"", care, role })
    }

    fn bridge(&self, importer: AccountId, import: &Import) -> Option<Bridge> {
        let exporter = self.account_id(&import.account)?;
        let export =
            self.accounts[exporter].config.export_for(self.account_name(importer), import)?;
        let answers = Answers { kind: export.response_type, threshold: export.response_threshold };
        Some(Bridge {
            importer,
            exporter,
            transform: import.transform().ok()?,
            share: import.share,
            answers,
        })
    }
}
