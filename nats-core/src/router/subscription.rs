use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::num::NonZeroU32;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::imports::Bridge;
use super::interest::QueueName;
use super::peer::PeerIndex;
use super::remote::Origin;
use crate::subject;
use crate::types::SubscriptionKey;
use crate::types::{AccountId, Sid};

/// Interest in one pattern of one account. There may be millions, so what few need is boxed.
#[derive(Debug)]
pub(super) struct Subscription {
    pub(super) owner: PeerIndex,
    pub(super) account: AccountId,
    pub(super) sid: Sid,
    pub(super) care: Care,
    /// The count that UNSUB set. It covers deliveries from before the UNSUB too.
    pub(super) max: Option<NonZeroU32>,
    delivered: AtomicU64,
    pub(super) pattern: subject::Key,
    /// Where it is among the members of its interest.
    pub(super) position: u32,
    extra: Option<Box<Extra>>,
}

bitflags::bitflags! {
    /// Why delivering to a subscription may take more than writing a MSG.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(super) struct Care: u8 {
        /// It has an UNSUB count.
        const COUNTED = 1 << 0;
        /// Its owner is denied some of the subjects that it matches.
        const OVERLAPS_DENY = 1 << 1;
        /// Its owner is denied some subjects, which a replayed message might show.
        const OWNER_HAS_DENIES = 1 << 2;
        /// The reply subject of a message for it is noted, which needs the router exclusively.
        const NOTES_REPLIES = 1 << 3;
        /// Its role is other than [`Role::Client`].
        const ROLE = 1 << 4;

        /// The reasons that hold whatever the message.
        const ALWAYS = Self::COUNTED.bits() | Self::OVERLAPS_DENY.bits() | Self::ROLE.bits();
    }
}

/// What becomes of a message that matches.
#[derive(Debug, Default)]
pub(super) enum Role {
    /// It goes to the owner as a MSG.
    #[default]
    Client,
    /// It goes to the owner, a service, as a notice.
    Service,
    /// It crosses a stream import, to the subscription of the importer that this one stands for.
    /// `is_remote` if that is the subscription of a leaf or hub.
    Shadow { of: SubscriptionKey, import: Arc<Bridge>, is_remote: bool },
    /// It crosses a service import, and is published in the exporter's account.
    Request(Arc<Bridge>),
    /// It answers a request that crossed a service import, and goes back.
    Response,
    /// It goes to the owner, another server, where `weight` subscribers wait for it.
    Remote { weight: u32, origin: Option<Origin> },
    /// It goes nowhere. The interest alone matters, to leaves and hubs.
    Beacon,
}

#[derive(Debug, Default)]
struct Extra {
    queue: Option<QueueName>,
    role: Role,
    shadows: Vec<SubscriptionKey>,
}

/// A subscription that is yet to be added.
#[derive(Debug)]
pub(super) struct Draft<'a> {
    pub(super) owner: PeerIndex,
    pub(super) account: AccountId,
    pub(super) pattern: &'a [u8],
    pub(super) queue: Option<&'a [u8]>,
    pub(super) sid: &'a [u8],
    pub(super) care: Care,
    pub(super) role: Role,
}

impl Subscription {
    /// The subscription, before it has joined the interest in `pattern`.
    pub(super) fn new(draft: Draft<'_>, pattern: subject::Key) -> Self {
        let Draft { owner, account, queue, sid, mut care, role, .. } = draft;
        care.set(Care::ROLE, !matches!(role, Role::Client));
        let extra = (queue.is_some() || care.contains(Care::ROLE)).then(|| {
            Box::new(Extra { queue: queue.map(QueueName::from), role, shadows: Vec::new() })
        });
        let (sid, delivered) = (Sid::new(sid), AtomicU64::new(0));
        Self { owner, account, sid, care, max: None, delivered, pattern, position: 0, extra }
    }

    pub(super) fn queue(&self) -> Option<&QueueName> {
        self.extra.as_ref()?.queue.as_ref()
    }

    pub(super) fn role(&self) -> &Role {
        self.extra.as_ref().map_or(&Role::Client, |extra| &extra.role)
    }

    /// Whether what it matches goes to another server, directly or across a stream import.
    pub(super) fn is_remote(&self) -> bool {
        matches!(self.role(), Role::Remote { .. } | Role::Shadow { is_remote: true, .. })
    }

    /// The leaf cluster that it comes from, if it does.
    pub(super) fn origin(&self) -> Option<&[u8]> {
        if let Role::Remote { origin, .. } = self.role() { origin.as_deref() } else { None }
    }

    /// How many subscribers it stands for.
    pub(super) fn weight(&self) -> u32 {
        if let Role::Remote { weight, .. } = self.role() { *weight } else { 1 }
    }

    /// Changes the subscription of another server.
    pub(super) fn update_remote(&mut self, weight: u32, origin: Option<Origin>) {
        self.extra.get_or_insert_default().role = Role::Remote { weight, origin };
    }

    pub(super) fn shadows(&self) -> &[SubscriptionKey] {
        self.extra.as_ref().map_or(&[], |extra| &extra.shadows)
    }

    pub(super) fn add_shadow(&mut self, shadow: SubscriptionKey) {
        self.extra.get_or_insert_default().shadows.push(shadow);
    }

    pub(super) fn take_shadows(&mut self) -> Vec<SubscriptionKey> {
        self.extra.as_mut().map(|extra| core::mem::take(&mut extra.shadows)).unwrap_or_default()
    }

    /// Adds deliveries, and returns how many there have been in all.
    #[inline]
    pub(super) fn count(&self, deliveries: u64) -> u64 {
        self.delivered.fetch_add(deliveries, Relaxed) + deliveries
    }

    pub(super) fn delivered(&self) -> u64 {
        self.delivered.load(Relaxed)
    }

    pub(super) fn is_spent(&self) -> bool {
        self.max.is_some_and(|max| self.delivered() >= max.get().into())
    }
}
