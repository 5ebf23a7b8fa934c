//! Binding a connection to its account, permissions and limits.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::num::NonZeroU32;

use rand_chacha::rand_core::RngCore;

use super::Router;
use super::account_updates::AccountUpdate;
use super::pending_replies::PendingReplies;
use super::permissions::CompiledPermissions;
use super::rate_limit::PublishRateLimit;
use super::subscription::Role;
use crate::config::Permissions;
use crate::output::Outbox;
use crate::protocol::{Limits, ServerOp};
use crate::types::{AccountId, CloseReason, ConnectionId, SubscriptionKey};

/// The most subscriptions of one client that are checked against new permissions at once.
const MAX_RECHECKED_AT_ONCE: usize = 64;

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
pub(crate) struct CompiledGrant {
    pub(crate) grant: Grant,
    pub(super) permissions: Option<CompiledPermissions>,
    pub(crate) rate_limit: Option<PublishRateLimit>,
}

/// A user that has connections, or a publish rate limit.
#[derive(Debug)]
pub(super) struct UserState {
    connections: usize,
    /// The grant of the user's latest connection, which the next one shares if its grant is equal.
    compiled_grant: Arc<CompiledGrant>,
}

impl Router {
    /// Adds a connection to its account, or changes its permissions and limits.
    ///
    /// Subscriptions that are no longer permitted are removed with an `-ERR`: if there are many,
    /// by [`continue_account_updates`](Self::continue_account_updates). Changing to another
    /// account fails if the connection has subscriptions.
    pub(crate) fn admit(
        &mut self,
        id: ConnectionId,
        grant: Grant,
        out: &mut Outbox,
    ) -> Result<(), CloseReason> {
        let peer = self.peer(id);
        let moves_subscriptions = peer.account != grant.account && !peer.subscriptions.is_empty();
        if moves_subscriptions || self.account(grant.account).is_none() {
            return Err(CloseReason::AuthenticationFailure);
        }
        let is_joining = !peer.admitted || peer.account != grant.account;
        self.remove_from_account(id);
        let account = &self.accounts[grant.account];
        // Open connections are not checked against those of other servers here, because every
        // server would then close the whole excess.
        let connections =
            account.connections + if is_joining { account.remote_connections } else { 0 };
        let user_connections = account.users.get(&grant.user).map_or(0, |it| it.connections);
        if account.config.limits.max_connections.is_some_and(|max| connections >= max) {
            return Err(CloseReason::MaxAccountConnectionsExceeded);
        }
        if grant.limits.max_connections.is_some_and(|max| user_connections >= max) {
            return Err(CloseReason::MaxUserConnectionsExceeded);
        }

        let (account, peer) = (grant.account, self.peer_mut(id));
        let is_other_user = (peer.account, peer.user()) != (account, &grant.user);
        // The pending requests were delivered to a different user or account.
        if let Some(responses) = peer.responses.take_if(|_| is_other_user) {
            out.discard(responses);
        }
        let before = self.peer(id).compiled_grant.clone();
        let keeps_permissions = before.as_ref().and_then(|it| it.grant.permissions.as_ref())
            == grant.permissions.as_ref();
        let compiled_grant = self.add_user_connection(grant, before);
        self.accounts[account].connections += 1;
        self.move_to_account(id, account);
        let peer = self.peer_mut(id);
        (peer.admitted, peer.compiled_grant) = (true, Some(compiled_grant));
        if peer.permissions().is_some_and(|it| it.responses.is_some()) {
            peer.responses.get_or_insert_default();
        } else if let Some(responses) = peer.responses.take() {
            out.discard(responses);
        }
        if !keeps_permissions {
            self.recheck_subscribe_permissions(id, out);
        }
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
        if self
            .peer(id)
            .compiled_grant
            .as_ref()
            .is_some_and(|it| it.grant.permissions == permissions)
        {
            return;
        }
        let compiled =
            permissions.as_ref().map(|it| CompiledPermissions::new(it, self.entropy.next_u64()));
        let compiled_grant = CompiledGrant {
            grant: Grant { permissions, ..Grant::default() },
            permissions: compiled,
            rate_limit: None,
        };
        self.set_link_grant(id, compiled_grant, out);
    }

    /// Binds a leaf connection that is not yet open to its account. A leaf is not counted as a
    /// client.
    pub(crate) fn bind_link(&mut self, id: ConnectionId, grant: Grant) {
        let permissions = grant
            .permissions
            .as_ref()
            .map(|it| CompiledPermissions::new(it, self.entropy.next_u64()));
        self.move_to_account(id, grant.account);
        let peer = self.peer_mut(id);
        peer.responses = permissions
            .as_ref()
            .and_then(|it| it.responses)
            .map(|_| PendingReplies::default().into());
        peer.compiled_grant =
            Some(Arc::new(CompiledGrant { grant, permissions, rate_limit: None }));
    }

    /// Removes a connection from the connection counts of its account and user.
    pub(super) fn remove_from_account(&mut self, id: ConnectionId) {
        let peer = &mut self.peers[id.index()];
        let account = &mut self.accounts[peer.account];
        if mem::take(&mut peer.admitted) {
            account.connections -= 1;
            let user_state = account
                .users
                .get_mut(peer.user())
                .expect("the user of an admitted connection is counted");
            user_state.connections -= 1;
            // A rate limiter outlives the user's connections, so that reconnecting cannot reset it.
            if user_state.connections == 0 && user_state.compiled_grant.rate_limit.is_none() {
                account.users.remove(peer.user());
            }
        }
    }

    /// The maximum control line and payload sizes for a connection.
    pub(crate) fn limits_of(&self, id: ConnectionId) -> Limits {
        let user_limit =
            self.peer(id).compiled_grant.as_ref().and_then(|it| it.grant.limits.max_payload);
        let payload_limits =
            [user_limit, self.account_of(id).config.limits.max_payload].into_iter().flatten();
        Limits::new(
            self.options.max_control_line,
            payload_limits.fold(self.options.max_payload, usize::min),
        )
    }

    /// The most subscriptions that a connection may hold.
    pub(crate) fn max_subscriptions(&self, id: ConnectionId) -> Option<usize> {
        let compiled_grant = self.peer(id).compiled_grant.as_ref();
        let user_limit = compiled_grant.and_then(|it| it.grant.limits.max_subscriptions);
        let account_limit = self.account_of(id).config.limits.max_subscriptions;
        [user_limit, account_limit, self.options.max_subscriptions].into_iter().flatten().min()
    }

    /// Counts one more connection of a user, and returns the compiled grant for that connection.
    /// `own` is the connection's earlier grant, which need not be compiled again if it is equal.
    fn add_user_connection(
        &mut self,
        grant: Grant,
        own: Option<Arc<CompiledGrant>>,
    ) -> Arc<CompiledGrant> {
        let users = &mut self.accounts[grant.account].users;
        let known = users.remove(&grant.user);
        let connections = known.as_ref().map_or(0, |it| it.connections) + 1;
        let compiled_grant =
            known.map(|it| it.compiled_grant).into_iter().chain(own).find(|it| it.grant == grant);
        let compiled_grant = compiled_grant.unwrap_or_else(|| {
            let seed = self.entropy.next_u64();
            let permissions =
                grant.permissions.as_ref().map(|it| CompiledPermissions::new(it, seed));
            Arc::new(CompiledGrant {
                permissions,
                rate_limit: grant.limits.publish_rate.map(PublishRateLimit::new),
                grant,
            })
        });
        users.insert(
            compiled_grant.grant.user.clone(),
            UserState { connections, compiled_grant: compiled_grant.clone() },
        );
        compiled_grant
    }

    /// Checks a client's subscriptions against its new permissions, now or in slices.
    fn recheck_subscribe_permissions(&mut self, id: ConnectionId, out: &mut Outbox) {
        let peer = self.peer(id);
        let (account, count) = (peer.account, peer.subscription_count());
        let mut keys: Vec<_> = peer.subscriptions.iter().collect();
        // Whether a client above its limit may stay depends on how many subscriptions are denied.
        if count > MAX_RECHECKED_AT_ONCE
            && self.max_subscriptions(id).is_none_or(|max| count <= max)
        {
            self.accounts[account].pending_rechecks += 1;
            self.account_updates
                .push(account, AccountUpdate::RecheckPermissions(id, keys.into_iter()));
            return;
        }
        keys.sort_unstable();
        keys.into_iter().for_each(|key| self.recheck_subscription(id, key, out));
        self.flush_interest_changes(out);
    }

    /// Removes a subscription if the permissions of the client `id` deny it, or else updates its
    /// flags. `key` may have been freed or reused since it was listed.
    pub(super) fn recheck_subscription(
        &mut self,
        id: ConnectionId,
        key: SubscriptionKey,
        out: &mut Outbox,
    ) {
        self.work.add(1);
        let found = self.subscriptions.all.get(key.0 as usize);
        let Some(subscription) =
            found.filter(|it| it.owner == id.into() && matches!(it.role(), Role::Client))
        else {
            return;
        };
        let peer = self.peer(id);
        let (pattern, queue) = (self.pattern(subscription), subscription.queue().map(|it| &**it));
        if peer.may_subscribe(pattern, queue) {
            return self.set_delivery_flags(key, peer.delivery_flags(pattern, queue));
        }
        let (pattern, sid) = (String::from_utf8_lossy(pattern), &subscription.sid);
        let sid = String::from_utf8_lossy(sid);
        let text =
            alloc::format!("Permissions Violation for Subscription to {pattern:?} (sid {sid:?})");
        out.send(id, ServerOp::Err(text.as_bytes()));
        self.remove_subscription(key);
    }
}
