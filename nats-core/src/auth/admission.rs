//! Authenticates a connection, and applies the result: admits it, refuses it or starts a check.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;

use super::authenticator::{AuthCommand, AuthRequestId};
use super::listener_auth::ListenerAuth;
use super::login_attempt::{Admission, LoginAttempt, NotAdmitted};
use super::refusal::{CloseMode, Refusal};
use super::users::Users;
use super::{AuthContext, Authenticator, Credentials, Login, LoginState};
use crate::output::Signals;
use crate::router::{AuthDetails, Grant, Peer, Router};
use crate::types::{AccountId, AfterAuth, CloseReason, ConnectionId, Level};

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
    pub(crate) fn reload(&mut self, cx: &mut AuthContext<'_>) {
        self.users = Users::new(cx.router.options());
        self.leaf_users = Users::for_leaves(cx.router.options());
        self.load_preloaded_accounts(cx);
        self.send(AuthCommand::Reloaded, cx.out);
        self.recheck(|peer| peer.kind.rules().recheck.on_reload, cx);
    }

    /// Authenticates the connections of `account` again, after its JWT was updated or deleted.
    pub(super) fn recheck_account(&mut self, account: Option<AccountId>, cx: &mut AuthContext<'_>) {
        self.recheck(
            |peer| peer.kind.rules().recheck.on_account_change && Some(peer.account) == account,
            cx,
        );
    }

    fn recheck(&mut self, is_affected: impl Fn(&Peer) -> bool, cx: &mut AuthContext<'_>) {
        let peers = cx.router.clients().chain(cx.router.links());
        let affected = peers.filter(|peer| is_affected(peer) && self.is_authenticated(peer));
        let mut ids: Vec<_> = affected.map(|peer| peer.id).collect();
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

    /// Applies an admission. Returns true if the connection has newly joined its account, so that its
    /// connect event is due. A link's connect event is published later, when the link opens.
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
                cx.router.peer_mut(id).account = grant.account;
                if **self.login_mut(id).fixed_grant.get_or_insert_with(|| grant.clone().into())
                    != grant
                {
                    self.refuse(id, Refusal::GrantChanged, cx);
                    return false;
                }
                false
            }
            (AfterAuth::JoinAccount, Ok(grant)) => {
                if let Err(reason) = cx.router.admit(id, grant, cx.out) {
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
                CloseMode::WithError(CloseReason::AuthenticationFailure)
            }
        };
        if let CloseMode::WithError(CloseReason::AuthenticationFailure) = mode {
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
        peer.auth_details = (principal.is_some() || claimed_user.is_some())
            .then(|| Box::new(AuthDetails { principal, claimed_user }));
    }
}
