//! The ids of connections, accounts and subscriptions.

/// Identifies a connection of one server. Never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    cid: u64,
    index: u32,
}

impl ConnectionId {
    pub(crate) fn new(cid: u64, index: usize) -> Self {
        Self { cid, index: index as u32 }
    }

    /// The `cid` in INFO, logs and monitoring, which counts up from 1.
    pub fn cid(self) -> u64 {
        self.cid
    }

    pub(crate) fn index(self) -> usize {
        self.index as usize
    }
}

/// A small number, unique among the router's connections, for the driver to index its tables by.
#[inline]
pub fn index_of(id: ConnectionId) -> usize {
    id.index()
}

/// The number of low bits of an account id that hold its slot. The high bits are the slot's
/// generation.
const SLOT_BITS: u32 = 22;

/// Identifies an account of one server. Never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AccountId(pub(crate) u32);

impl AccountId {
    /// The global account `$G`, for users with no account.
    pub const GLOBAL: Self = Self(0);

    pub(crate) const FREED: Self = Self(u32::MAX);

    #[inline(always)]
    pub(crate) fn slot(self) -> usize {
        (self.0 % (1 << SLOT_BITS)) as usize
    }

    /// The id of the next account in the same slot, unless the slot has run out of generations.
    pub(crate) fn successor(self) -> Option<Self> {
        self.0.checked_add(1 << SLOT_BITS).map(Self)
    }
}

/// Identifies a subscription. A key may be reused after its subscription is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SubscriptionKey(pub(crate) u32);
