//! Authenticates a connection, and applies the result: admits it, refuses it or starts a check.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use super::authenticator::{AuthCommand, AuthRequestId};
use super::listener_auth::ListenerAuth;
use super::login_attempt::{Admission, LoginAttempt, NotAdmitted};
use super::refusal::{CloseMode, Refusal};
use super::users::UserTables;
use super::{AuthContext, Authenticator, Credentials, Login, LoginState};
use crate::output::Signals;
use crate::router::{AuthDetails, Grant, Peer, Router};
use crate::types::{AccountId, AfterAuth, ConnectionId, Level};

/// The units of work for authenticating one connection.
const LOGIN_WORK: usize = 8;

impl Authenticator {
    /// Authenticates a connection with `credentials`, which replace any earlier ones.
    /// [`login_state`](Self::login_state) then gives the result.
    pub(crate) fn log_in(
        &mut self,
        id: ConnectionId,
        credentials: Credentials,
        cx: &mut AuthContext<'_>,
    ) {
        let nonce = self.remove_login(id).and_then(|login| login.nonce);
        *self.login_slot(id) = Some(Box::new(Login::new(credentials, nonce)));
        self.authenticate(id, cx);
    }

    /// Takes the users of reloaded options, and authenticates the open connections again.
    /// `only_accounts` lists the changed accounts, if the reload has changed nothing else.
    pub(crate) fn reload(
        &mut self,
        mut users: UserTables,
        only_accounts: Option<&BTreeSet<AccountId>>,
        cx: &mut AuthContext<'_>,
    ) {
        let only_accounts = only_accounts.filter(|_| users.clients.has_same_methods(&self.users));
        mem::swap(&mut self.users, &mut users.clients);
        mem::swap(&mut self.leaf_users, &mut users.leaves);
        cx.out.discard(users);
        self.load_preloaded_accounts(cx);
        self.send(AuthCommand::Reloaded, cx.out);
        let is_affected = |peer: &&Peer| {
            peer.kind.rules().recheck.on_reload
                && only_accounts.is_none_or(|changed| {
                    changed.contains(&peer.account)
                        || self.depends_on_other_accounts(peer, cx.router)
                })
        };
        let peers = cx.router.clients().chain(cx.router.links());
        self.recheck(self.authenticated_among(peers.filter(is_affected)), cx);
    }

    /// Whether a change to an account other than its own can affect the login of `peer`. A new user
    /// of any account may match a certificate better, and a callout's service has its own account.
    fn depends_on_other_accounts(&self, peer: &Peer, router: &Router) -> bool {
        (peer.tls().is_some() && ListenerAuth::of(router.options(), peer).maps_certificates)
            || self.login(peer.id).is_some_and(|login| login.callout_user.is_some())
    }

    /// Authenticates the connections of `account` again, after its JWT was updated or deleted.
    pub(super) fn recheck_account(&mut self, account: Option<AccountId>, cx: &mut AuthContext<'_>) {
        let peers = account.into_iter().flat_map(|account| cx.router.connections_of(account));
        let affected = peers.filter(|peer| peer.kind.rules().recheck.on_account_change);
        self.recheck(self.authenticated_among(affected), cx);
    }

    fn authenticated_among<'a>(&self, peers: impl Iterator<Item = &'a Peer>) -> Vec<ConnectionId> {
        peers.filter(|peer| self.is_authenticated(peer)).map(|peer| peer.id).collect()
    }

    fn recheck(&mut self, mut ids: Vec<ConnectionId>, cx: &mut AuthContext<'_>) {
        // Newest first, so that a lowered connection limit closes the newest connections.
        ids.sort_unstable_by(|a, b| b.cmp(a));
        for id in ids {
            self.authenticate(id, cx);
            cx.out.signal(id, Signals::LOGIN_CHANGED);
        }
    }

    /// Whether this server has admitted `peer`. Always false for a link that this server dialled.
    fn is_authenticated(&self, peer: &Peer) -> bool {
        let state = self.login(peer.id).map(|login| login.state);
        match peer.kind.rules().after_auth {
            AfterAuth::JoinAccount => {
                peer.admitted && !matches!(state, Some(LoginState::Pending | LoginState::Refused))
            }
            AfterAuth::FixedGrant | AfterAuth::NoAccount => state == Some(LoginState::Admitted),
        }
    }

    /// Checks a connection's login against the current settings, and applies the result.
    pub(super) fn authenticate(&mut self, id: ConnectionId, cx: &mut AuthContext<'_>) {
        cx.router.count_work(LOGIN_WORK);
        self.login_mut(id).pending_request = 0;
        let (router, peer) = (&*cx.router, cx.router.peer(id));
        let login = self.login(id).expect("`login_mut` has created the login");
        let (listener, date) = (ListenerAuth::of(router.options(), peer), router.date(cx.now));
        let result =
            LoginAttempt { router, auth: self, peer, login, listener, date }.authenticate();
        let mut has_joined = false;
        match result {
            Ok(admission) => has_joined = self.admit(id, admission, cx),
            Err(NotAdmitted::Refused(refusal)) => self.refuse(id, refusal, cx),
            Err(NotAdmitted::Pending(check)) => {
                self.last_request += 1;
                let request = AuthRequestId { connection: id, number: self.last_request };
                self.login_mut(id).pending_request = request.number;
                if !self.send(AuthCommand::Check(request, check), cx.out) {
                    self.refuse(id, Refusal::CheckFailed, cx);
                }
            }
        }
        self.update_auth_details(id, cx.router);
        if has_joined {
            cx.events.publish_connect(id, cx.router, cx.out, cx.now);
        }
    }

    /// Applies an admission. Returns true if the connection has newly joined its account, so that
    /// its connect event is due. A link's connect event is published later, when the link opens.
    fn admit(&mut self, id: ConnectionId, admission: Admission, cx: &mut AuthContext<'_>) -> bool {
        let is_new = self.login_state(id) == LoginState::Pending;
        let peer = cx.router.peer(id);
        let Admission { account, user, permissions, limits, expiry, principal } = admission;
        let grant = match cx.router.account_id(&account) {
            None => Err(Refusal::UnknownAccount),
            Some(account) if !is_new && peer.account != account => Err(Refusal::AccountChanged),
            Some(account) => Ok(Grant { account, user, permissions, limits }),
        };
        let joins_account = match (peer.kind.rules().after_auth, grant) {
            (AfterAuth::NoAccount, _) => {
                self.login_mut(id).state = LoginState::Admitted;
                return false;
            }
            (AfterAuth::FixedGrant | AfterAuth::JoinAccount, Err(refusal)) => {
                self.refuse(id, refusal, cx);
                return false;
            }
            (AfterAuth::FixedGrant, Ok(grant)) => {
                cx.router.move_to_account(id, grant.account);
                if **self.login_mut(id).fixed_grant.get_or_insert_with(|| grant.clone().into())
                    != grant
                {
                    self.refuse(id, Refusal::GrantChanged, cx);
                    return false;
                }
                false
            }
            (AfterAuth::JoinAccount, Ok(grant)) => {
                let counted_in = |peer: &Peer| peer.admitted.then_some(peer.account);
                let before = counted_in(peer);
                let result = cx.router.admit(id, grant, cx.out);
                if let Some(left) = before.filter(|_| before != counted_in(cx.router.peer(id))) {
                    cx.events.publish_account_connections(left, cx.router, cx.out, cx.now);
                }
                if let Err(reason) = result {
                    cx.router.log(cx.out, Level::Error, id, format_args!("{reason}"));
                    self.close(id, CloseMode::WithError(reason), cx);
                    return false;
                }
                true
            }
        };
        let login = self.login_mut(id);
        (login.state, login.expiry, login.principal) = (LoginState::Admitted, expiry, principal);
        let is_anonymous = login.credentials == Credentials::default();
        let is_optional = || self.auth_timeout(cx.router.options(), cx.router.peer(id)).is_none();
        if joins_account && is_anonymous && is_optional() {
            self.remove_login(id);
        }
        joins_account && is_new
    }

    /// Logs why a connection is refused, and closes it.
    pub(super) fn refuse(&mut self, id: ConnectionId, refusal: Refusal, cx: &mut AuthContext<'_>) {
        cx.router.log(cx.out, Level::Debug, id, format_args!("{refusal}"));
        let mode = match self.login_state(id) {
            LoginState::Admitted => refusal.close_mode_if_admitted(),
            LoginState::AwaitingCredentials | LoginState::Pending | LoginState::Refused => {
                CloseMode::WithError(refusal.close_reason())
            }
        };
        if matches!(mode, CloseMode::WithError(reason) if reason.is_authentication_failure()) {
            let label =
                self.login_mut(id).claimed_user().map(|(kind, name)| format!(" - {kind} {name:?}"));
            let label = label.unwrap_or_default();
            cx.router.log(cx.out, Level::Error, id, format_args!("authentication error{label}"));
        }
        self.close(id, mode, cx);
    }

    fn close(&mut self, id: ConnectionId, mode: CloseMode, cx: &mut AuthContext<'_>) {
        let login = self.login_mut(id);
        (login.state, login.pending_request) = (LoginState::Refused, 0);
        match mode {
            CloseMode::WithError(reason) => cx.out.close(id, reason),
            CloseMode::Silent(reason) => _ = cx.out.batch(id).close.get_or_insert(reason),
        }
    }

    /// Copies the parts of a login that reports show to the router.
    fn update_auth_details(&self, id: ConnectionId, router: &mut Router) {
        let (login, peer) = (self.login(id), router.peer_mut(id));
        let principal = login.and_then(|login| login.principal.clone());
        let claimed = login.and_then(Login::claimed_user).filter(|_| peer.user().is_empty());
        let claimed_user = claimed.map(|(_, name)| name.into());
        let proxy_key = login.and_then(Login::proxy_key).cloned();
        peer.auth_details = (principal.is_some() || claimed_user.is_some() || proxy_key.is_some())
            .then(|| Box::new(AuthDetails { principal, claimed_user, proxy_key }));
    }
}
