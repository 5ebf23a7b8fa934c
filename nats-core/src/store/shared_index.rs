//! An index that jobs can read while its stream waits for them.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::ops::{Deref, DerefMut};

use super::Filter;
use super::index::Index;
use super::query::{Answer, Query};

/// Changing a shared index makes it owned again. That copies the index if a job is still reading
/// it, so callers avoid changes until then.
#[derive(Debug)]
pub(super) enum SharedIndex {
    Owned(Index),
    /// The index, and the queries that jobs were started for since it last changed.
    Shared(Arc<Index>, Vec<QueryState>),
}

#[derive(Debug)]
pub(super) struct QueryState {
    pub(super) filter: Filter,
    pub(super) query: Query,
    /// `None` while the job runs.
    pub(super) answer: Option<Answer>,
}

impl SharedIndex {
    pub(super) fn share(&mut self) -> (&Arc<Index>, &mut Vec<QueryState>) {
        if let Self::Owned(index) = self {
            *self = Self::Shared(Arc::new(mem::replace(index, Index::new(0))), Vec::new());
        }
        match self {
            Self::Shared(index, queries) => (index, queries),
            Self::Owned(_) => unreachable!("the index has just been shared"),
        }
    }

    #[cold]
    fn unshare(&mut self) {
        if let Self::Shared(index, _) = mem::replace(self, Self::Owned(Index::new(0))) {
            *self = Self::Owned(Arc::unwrap_or_clone(index));
        }
    }
}

impl Deref for SharedIndex {
    type Target = Index;

    #[inline]
    fn deref(&self) -> &Index {
        match self {
            Self::Owned(index) => index,
            Self::Shared(index, _) => index,
        }
    }
}

impl DerefMut for SharedIndex {
    #[inline]
    fn deref_mut(&mut self) -> &mut Index {
        if let Self::Shared(..) = self {
            self.unshare();
        }
        match self {
            Self::Owned(index) => index,
            Self::Shared(..) => unreachable!("the index has just been unshared"),
        }
    }
}
