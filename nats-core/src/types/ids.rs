//! The ids of connections, accounts and subscriptions.

/// Names one connection of one server, and is never given to another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    cid: u64,
    index: u32,
}

impl ConnectionId {
    pub(crate) fn new(cid: u64, index: usize) -> Self {
        Self { cid, index: index as u32 }
    }

    /// The number that INFO, logs and monitoring show. It counts up from 1.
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

/// How many bits of an id are its place. The rest count the accounts that were there before.
const PLACE_BITS: u32 = 22;

/// Names an account of one server, and never another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AccountId(pub(crate) u32);

impl AccountId {
    /// The account of the users that name none.
    pub const GLOBAL: Self = Self(0);

    pub(crate) const GONE: Self = Self(u32::MAX);

    #[inline(always)]
    pub(crate) fn place(self) -> usize {
        (self.0 % (1 << PLACE_BITS)) as usize
    }

    /// The id of the next account in the same place, unless that place has used up its ids.
    pub(crate) fn successor(self) -> Option<Self> {
        self.0.checked_add(1 << PLACE_BITS).map(Self)
    }
}

/// Names a subscription until it is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SubscriptionKey(pub(crate) u32);
