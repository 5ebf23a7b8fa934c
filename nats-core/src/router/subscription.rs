use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::sync::Arc;
use core::num::NonZeroU32;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::imports::ResolvedImport;
use super::interest::QueueName;
use super::peer::PeerIndex;
use super::remote::OriginCluster;
use crate::subject;
use crate::types::SubscriptionKey;
use crate::types::{AccountId, Sid};

/// A subscription to one pattern in one account. There may be millions, so rarely used fields are
/// boxed.
#[derive(Debug)]
pub(super) struct Subscription {
    pub(super) owner: PeerIndex,
    pub(super) account: AccountId,
    pub(super) sid: Sid,
    pub(super) flags: DeliveryFlags,
    /// The `max_msgs` of UNSUB. Deliveries from before the UNSUB count too.
    pub(super) max: Option<NonZeroU32>,
    delivered: AtomicU64,
    pub(super) pattern: subject::Key,
    /// The index of this subscription in its [`Members`](super::interest::Members) list.
    pub(super) position: u32,
    extra: Option<Box<SubscriptionExtra>>,
}

bitflags::bitflags! {
    /// The reasons why delivery to a subscription may need the slow path.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(super) struct DeliveryFlags: u8 {
        /// The subscription has an UNSUB limit.
        const HAS_MAX = 1 << 0;
        /// A subscribe deny rule of the owner overlaps the subscription's pattern.
        const OVERLAPS_DENY = 1 << 1;
        /// The owner has subscribe deny rules, which may match the stored subject of a JetStream
        /// delivery.
        const OWNER_HAS_DENIES = 1 << 2;
        /// The owner has `allow_responses`, so delivering a request records its reply subject.
        const TRACKS_REPLIES = 1 << 3;
        /// The role is not [`Role::Client`].
        const NON_CLIENT = 1 << 4;
        /// The role is [`Role::Client`]. This forces the slow path only while the other flags may
        /// be outdated.
        const CLIENT = 1 << 5;
        /// The subscription is to a subject of a stream, which takes part in message traces.
        const STREAM = 1 << 6;
        /// The owner is a link whose permissions let no matching message through. Other clusters
        /// are not sent such interest, or they would pick this cluster for a queue group in vain.
        const UNREACHABLE = 1 << 7;

        /// The flags that force the slow path for every message.
        const ALWAYS = Self::HAS_MAX.bits() | Self::OVERLAPS_DENY.bits() | Self::NON_CLIENT.bits();
    }
}

/// How a subscription handles a matching message.
#[derive(Debug, Default)]
pub(super) enum Role {
    /// Sends the message to the owner as a MSG.
    #[default]
    Client,
    /// Queues the message for the owner, an internal client.
    Internal,
    /// A shadow subscription: delivers the message through a stream import to the importer's
    /// subscription `of`. `is_remote` is set if `of` belongs to a leaf or hub.
    Shadow { of: SubscriptionKey, import: Arc<ResolvedImport>, is_remote: bool },
    /// Publishes the request in the exporter's account.
    ServiceImport(Arc<ResolvedImport>),
    /// Delivers the response to an imported request back to the requester's account.
    ServiceResponse,
    /// Forwards the message to the owner, another server, which has `weight` subscribers.
    Remote { weight: u32, origin: Option<OriginCluster> },
    /// Ignores the message. The subscription only advertises interest to leaves and hubs.
    InterestOnly,
}

#[derive(Debug, Default)]
struct SubscriptionExtra {
    queue: Option<QueueName>,
    role: Role,
    shadows: BTreeSet<SubscriptionKey>,
}

/// The fields of a subscription to add.
#[derive(Debug)]
pub(super) struct NewSubscription<'a> {
    pub(super) owner: PeerIndex,
    pub(super) account: AccountId,
    pub(super) pattern: &'a [u8],
    pub(super) queue: Option<&'a [u8]>,
    pub(super) sid: &'a [u8],
    pub(super) flags: DeliveryFlags,
    pub(super) role: Role,
}

impl Subscription {
    /// Creates a subscription that is not yet in the [`Interest`](super::interest::Interest) of
    /// `pattern`.
    pub(super) fn new(new_subscription: NewSubscription<'_>, pattern: subject::Key) -> Self {
        let NewSubscription { owner, account, queue, sid, mut flags, role, .. } = new_subscription;
        flags.set(DeliveryFlags::NON_CLIENT, !matches!(role, Role::Client));
        flags.set(DeliveryFlags::CLIENT, matches!(role, Role::Client));
        let extra = (queue.is_some() || flags.contains(DeliveryFlags::NON_CLIENT)).then(|| {
            Box::new(SubscriptionExtra {
                queue: queue.map(QueueName::from),
                role,
                shadows: BTreeSet::new(),
            })
        });
        let (sid, delivered) = (Sid::new(sid), AtomicU64::new(0));
        Self { owner, account, sid, flags, max: None, delivered, pattern, position: 0, extra }
    }

    pub(super) fn queue(&self) -> Option<&QueueName> {
        self.extra.as_ref()?.queue.as_ref()
    }

    pub(super) fn role(&self) -> &Role {
        self.extra.as_ref().map_or(&Role::Client, |extra| &extra.role)
    }

    /// Whether matching messages go to another server, directly or through a stream import.
    pub(super) fn is_remote(&self) -> bool {
        matches!(self.role(), Role::Remote { .. } | Role::Shadow { is_remote: true, .. })
    }

    /// The leaf cluster that the subscription comes from, if any.
    pub(super) fn origin(&self) -> Option<&[u8]> {
        if let Role::Remote { origin, .. } = self.role() { origin.as_deref() } else { None }
    }

    /// The number of subscribers that the subscription represents.
    pub(super) fn weight(&self) -> u32 {
        if let Role::Remote { weight, .. } = self.role() { *weight } else { 1 }
    }

    /// Updates the weight and origin of a remote subscription.
    pub(super) fn update_remote(&mut self, weight: u32, origin: Option<OriginCluster>) {
        self.extra.get_or_insert_default().role = Role::Remote { weight, origin };
    }

    pub(super) fn shadows(&self) -> impl Iterator<Item = SubscriptionKey> + use<'_> {
        self.extra.iter().flat_map(|extra| &extra.shadows).copied()
    }

    pub(super) fn first_shadow(&self) -> Option<SubscriptionKey> {
        self.extra.as_ref()?.shadows.first().copied()
    }

    pub(super) fn add_shadow(&mut self, shadow: SubscriptionKey) {
        self.extra.get_or_insert_default().shadows.insert(shadow);
    }

    pub(super) fn remove_shadow(&mut self, shadow: SubscriptionKey) {
        self.extra.get_or_insert_default().shadows.remove(&shadow);
    }

    /// Adds to the delivery count, and returns the new total.
    #[inline]
    pub(super) fn count(&self, deliveries: u64) -> u64 {
        self.delivered.fetch_add(deliveries, Relaxed) + deliveries
    }

    pub(super) fn delivered(&self) -> u64 {
        self.delivered.load(Relaxed)
    }

    pub(super) fn has_reached_max(&self) -> bool {
        self.max.is_some_and(|max| self.delivered() >= max.get().into())
    }
}
