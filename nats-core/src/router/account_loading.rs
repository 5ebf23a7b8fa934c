//! What the internal clients and the account resolver tell each other about accounts that are
//! loaded on demand.
//!
//! Internal clients subscribe in a new account some time after it is added. The login that caused
//! the account to be loaded waits for that, or its first request might find no responder.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use core::mem;

use super::Router;
use crate::output::{Outbox, Signals};
use crate::types::{AccountId, ConnectionId};

bitflags::bitflags! {
    /// The parts of the server that prepare for the clients of a new account.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Services: u8 {
        /// Subscribes to the account's `$SYS` requests.
        const SYSTEM = 1 << 0;
        /// Subscribes to the account's API requests, and starts its streams.
        const JETSTREAM = 1 << 1;
        /// Asks other servers how many connections the account has there.
        const CONNECTION_LIMITS = 1 << 2;
    }
}

#[derive(Debug, Default)]
pub(super) struct AccountLoading {
    /// The internal client that runs the resolver.
    loader: Option<ConnectionId>,
    /// The names that internal clients have asked for, and the resolver has yet to take.
    requested: BTreeSet<String>,
    /// The services that each new account still waits for. No set is empty.
    starting: BTreeMap<AccountId, Services>,
}

impl Router {
    /// Names the internal client to signal when an account is requested, or has started.
    pub(crate) fn set_account_loader(&mut self, id: ConnectionId) {
        self.account_loading.loader = Some(id);
    }

    pub(crate) fn request_account(&mut self, name: &[u8], out: &mut Outbox) {
        self.account_loading.requested.insert(String::from_utf8_lossy(name).into());
        self.signal_account_loader(out);
    }

    pub(crate) fn take_requested_accounts(&mut self) -> BTreeSet<String> {
        mem::take(&mut self.account_loading.requested)
    }

    /// Marks an account as starting until each service has confirmed it. Call this during the call
    /// that adds the account.
    pub(crate) fn await_confirmations(&mut self, id: AccountId) {
        let services = Services::SYSTEM | Services::CONNECTION_LIMITS;
        #[cfg(feature = "jetstream")]
        let services = self.jetstream_limits(id).map_or(services, |_| Services::all());
        self.account_loading.starting.insert(id, services);
    }

    /// Whether an account still waits for any of `services`.
    pub(crate) fn is_starting(&self, id: AccountId, services: Services) -> bool {
        self.account_loading.starting.get(&id).is_some_and(|it| it.intersects(services))
    }

    /// Records that `services` are ready for the clients of an account.
    pub(crate) fn confirm_account(&mut self, id: AccountId, services: Services, out: &mut Outbox) {
        let Some(awaited) = self.account_loading.starting.get_mut(&id) else { return };
        awaited.remove(services);
        if awaited.is_empty() {
            self.account_loading.starting.remove(&id);
            self.signal_account_loader(out);
        }
    }

    fn signal_account_loader(&self, out: &mut Outbox) {
        self.account_loading.loader.into_iter().for_each(|id| out.signal(id, Signals::COMMAND));
    }
}
