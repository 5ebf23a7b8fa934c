//! Shared or exclusive access to the server's state, and the status that asks for exclusive access.

use super::{DeferredChanges, Router};
use crate::output::Outbox;
use crate::types::{ConnectionId, Time};

/// A borrow of `S`, which is the [`Router`] or a state that contains it.
#[derive(Debug)]
pub enum Access<'a, S> {
    /// Under the read lock: enough to publish, and to answer PING.
    Shared(&'a S),
    /// Under the write lock: enough for any operation.
    Exclusive(&'a mut S),
}

impl<S: AsRef<Router> + AsMut<Router>> Access<'_, S> {
    /// Reborrows the state for a shorter lifetime.
    pub fn reborrow(&mut self) -> Access<'_, S> {
        match self {
            Self::Shared(state) => Access::Shared(state),
            Self::Exclusive(state) => Access::Exclusive(state),
        }
    }

    /// Narrows the borrow to the router.
    pub fn only_router(&mut self) -> Access<'_, Router> {
        match self {
            Self::Shared(state) => Access::Shared((**state).as_ref()),
            Self::Exclusive(state) => Access::Exclusive((**state).as_mut()),
        }
    }

    /// A shared reference to the state.
    pub fn get(&self) -> &S {
        match self {
            Self::Shared(state) => state,
            Self::Exclusive(state) => state,
        }
    }

    /// A shared reference to the router.
    pub fn router(&self) -> &Router {
        self.get().as_ref()
    }

    pub(crate) fn is_exclusive(&self) -> bool {
        matches!(self, Self::Exclusive(_))
    }

    /// Ends a call by `caller`. Returns `status`, unless `deferred` changes need the write lock
    /// first.
    pub(crate) fn finish(
        mut self,
        caller: ConnectionId,
        deferred: &mut DeferredChanges,
        status: InputStatus,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        if let Access::Exclusive(router) = self.only_router() {
            router.apply_deferred(deferred, out);
            router.finish_new_subscriptions(out, now);
        }
        self.router().finish_call(caller, out, now);
        match self {
            _ if deferred.is_empty() => status,
            Self::Shared(_) => InputStatus::Exclusive,
            Self::Exclusive(_) => InputStatus::Yield,
        }
    }
}

impl AsRef<Self> for Router {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl AsMut<Self> for Router {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

/// The driver's next step after a call that handled input, once the outbox is emptied.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum InputStatus {
    /// The input is consumed: read more.
    Done,
    /// Write the queued output, then call again with the rest of the input.
    Again,
    /// The call has spent its budget under the write lock. Let other tasks run, then call again
    /// with the rest of the input.
    Yield,
    /// Call again with the rest of the input and [`Access::Exclusive`].
    Exclusive,
}
