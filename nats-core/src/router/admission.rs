//! Binding a connection to its account, permissions and limits.

use alloc::string::String;
use alloc::sync::Arc;
use core::mem;
use core::num::NonZeroU32;

use rand_chacha::rand_core::RngCore;

use super::Router;
use super::expected::Expected;
use super::pace::Pace;
use super::permits::Permits;
use crate::config::Permissions;
use crate::output::Outbox;
use crate::protocol::{Limits, ServerOp};
use crate::types::{AccountId, CloseReason, ConnectionId};

/// The result of authentication: a connection's account, user, permissions and limits.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Grant {
    pub(crate) account: AccountId,
    /// Shown in monitoring, so never a secret. Connections with the same user share `limits`.
    pub(crate) user: String,
    pub(crate) permissions: Option<Permissions>,
    pub(crate) limits: UserLimits,
}

/// The limits of one user. The limits of the account and of the server also apply.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct UserLimits {
    pub(crate) max_connections: Option<usize>,
    pub(crate) max_subscriptions: Option<usize>,
    pub(crate) max_payload: Option<usize>,
    /// In messages per second, summed over the user's connections.
    pub(crate) publish_rate: Option<NonZeroU32>,
}

impl Default for Grant {
    fn default() -> Self {
        let (account, limits) = (AccountId::GLOBAL, UserLimits::default());
        Self { account, user: String::new(), permissions: None, limits }
    }
}

/// A grant with its compiled permissions and rate limiter, shared by the connections of a user.
#[derive(Debug)]
pub(crate) struct Rights {
    pub(crate) grant: Grant,
    pub(super) permits: Option<Permits>,
    pub(crate) pace: Option<Pace>,
}

/// A user that has connections, or a publish rate limit.
#[derive(Debug)]
pub(super) struct Tenant {
    connections: usize,
    /// The grant of the user's latest connection, which the next one shares if its grant is equal.
    rights: Arc<Rights>,
}

impl Router {
    /// Adds a connection to its account, or changes its permissions and limits.
    ///
    /// Subscriptions that are no longer permitted are removed with an `-ERR`. Changing to another
    /// account fails if the connection has subscriptions.
    pub(crate) fn admit(
        &mut self,
        id: ConnectionId,
        grant: Grant,
        out: &mut Outbox,
    ) -> Result<(), CloseReason> {
        let peer = self.peer(id);
        let moves = peer.account != grant.account && !peer.subscriptions.is_empty();
        if moves || self.account(grant.account).is_none() {
            return Err(CloseReason::AuthenticationFailure);
        }
        self.release(id);
        let account = &self.accounts[grant.account];
        let of_user = account.tenants.get(&grant.user).map_or(0, |tenant| tenant.connections);
        if account.config.limits.max_connections.is_some_and(|max| account.connections >= max) {
            return Err(CloseReason::MaxAccountConnectionsExceeded);
        }
        if grant.limits.max_connections.is_some_and(|max| of_user >= max) {
            return Err(CloseReason::MaxUserConnectionsExceeded);
        }

        let (account, peer) = (grant.account, self.peer_mut(id));
        if (peer.account, peer.user()) != (account, &grant.user) {
            // The pending requests were delivered to a different user or account.
            peer.responses = None;
        }
        let rights = self.lodge(grant);
        self.accounts[account].connections += 1;
        let peer = self.peer_mut(id);
        (peer.admitted, peer.account, peer.rights) = (true, account, Some(rights));
        self.review_subscriptions(id, out);
        match self.max_subscriptions(id) {
            Some(max) if self.peer(id).subscription_count() > max => {
                Err(CloseReason::MaxSubscriptionsExceeded)
            }
            _ => Ok(()),
        }
    }

    /// Sets or changes the permissions of a link that is bound to no account.
    pub(crate) fn set_link_permissions(
        &mut self,
        id: ConnectionId,
        permissions: Option<Permissions>,
        out: &mut Outbox,
    ) {
        if self.peer(id).rights.as_ref().is_some_and(|it| it.grant.permissions == permissions) {
            return;
        }
        let permits = permissions.as_ref().map(|it| Permits::new(it, self.entropy.next_u64()));
        let rights =
            Rights { grant: Grant { permissions, ..Grant::default() }, permits, pace: None };
        self.retell_after(id, out, |peer| peer.rights = Some(Arc::new(rights)));
    }

    /// Binds a leaf connection that is not yet open to its account. A leaf is not counted as a
    /// client.
    pub(crate) fn bind_link(&mut self, id: ConnectionId, grant: Grant) {
        let permits =
            grant.permissions.as_ref().map(|it| Permits::new(it, self.entropy.next_u64()));
        let peer = self.peer_mut(id);
        peer.account = grant.account;
        peer.responses =
            permits.as_ref().and_then(|it| it.responses).map(|_| Expected::default().into());
        peer.rights = Some(Arc::new(Rights { grant, permits, pace: None }));
    }

    /// Removes a connection from the connection counts of its account and user.
    pub(super) fn release(&mut self, id: ConnectionId) {
        let peer = &mut self.peers[id.index()];
        let account = &mut self.accounts[peer.account];
        if mem::take(&mut peer.admitted) {
            account.connections -= 1;
            let tenant = account.tenants.get_mut(peer.user()).expect("it was lodged");
            tenant.connections -= 1;
            // A rate limiter outlives the user's connections, so that reconnecting cannot reset it.
            if tenant.connections == 0 && tenant.rights.pace.is_none() {
                account.tenants.remove(peer.user());
            }
        }
    }

    /// The maximum control line and payload sizes for a connection.
    pub(crate) fn limits_of(&self, id: ConnectionId) -> Limits {
        let own = self.peer(id).rights.as_ref().and_then(|rights| rights.grant.limits.max_payload);
        let lower = [own, self.account_of(id).config.limits.max_payload].into_iter().flatten();
        Limits::new(self.options.max_control_line, lower.fold(self.options.max_payload, usize::min))
    }

    /// The most subscriptions that a connection may hold.
    pub(crate) fn max_subscriptions(&self, id: ConnectionId) -> Option<usize> {
        let rights = self.peer(id).rights.as_ref();
        let own = rights.and_then(|rights| rights.grant.limits.max_subscriptions);
        let of_account = self.account_of(id).config.limits.max_subscriptions;
        [own, of_account, self.options.max_subscriptions].into_iter().flatten().min()
    }

    /// Counts one more connection of a user, and returns the compiled grant for that connection.
    fn lodge(&mut self, grant: Grant) -> Arc<Rights> {
        let tenants = &mut self.accounts[grant.account].tenants;
        let known = tenants.remove(&grant.user);
        let connections = known.as_ref().map_or(0, |tenant| tenant.connections) + 1;
        let rights = known.map(|tenant| tenant.rights).filter(|rights| rights.grant == grant);
        let rights = rights.unwrap_or_else(|| {
            let seed = self.entropy.next_u64();
            let permits = grant.permissions.as_ref().map(|it| Permits::new(it, seed));
            Arc::new(Rights { permits, pace: grant.limits.publish_rate.map(Pace::new), grant })
        });
        tenants.insert(rights.grant.user.clone(), Tenant { connections, rights: rights.clone() });
        rights
    }

    fn review_subscriptions(&mut self, id: ConnectionId, out: &mut Outbox) {
        let peer = self.peer_mut(id);
        peer.responses = match peer.permits().is_some_and(|permits| permits.responses.is_some()) {
            true => Some(peer.responses.take().unwrap_or_else(|| Expected::default().into())),
            false => None,
        };
        for key in self.subscriptions_of(id) {
            let (peer, subscription) = (self.peer(id), &self.subscriptions[key]);
            let (pattern, queue) =
                (self.pattern(subscription), subscription.queue().map(|it| &**it));
            if peer.may_subscribe(pattern, queue) {
                self.set_care(key, peer.care(pattern, queue));
                continue;
            }
            let (pattern, sid) = (String::from_utf8_lossy(pattern), &subscription.sid);
            let sid = String::from_utf8_lossy(sid);
            let text = alloc::format!(
                "Permissions Violation for Subscription to {pattern:?} (sid {sid:?})"
            );
            out.send(id, ServerOp::Err(text.as_bytes()));
            self.remove(key);
        }
        self.announce(out);
    }
}
