//! Carrying out the decisions on logins.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::SeedableRng;

use super::applicant::{Admission, Applicant, Halt, Question};
use super::entrance::Entrance;
use super::operator::Operators;
use super::refusal::{Parting, Refusal};
use super::users::Users;
use super::{Credentials, Login, Principal, Standing};
use crate::cluster::LinkKind;
use crate::config::Options;
use crate::internal;
use crate::jwt::nkey::{KeyKind, KeyPair, random};
use crate::output::Outbox;
use crate::router::{Grant, Kind, Peer, Router};
use crate::transport::TransportKind;
use crate::types::{CloseReason, ConnectionId, Date, Level, Time};

/// The part of the router that knows who may come in.
pub(crate) struct Gate {
    /// The server's own key. Its public half is the server's id.
    pub(crate) key: KeyPair,
    /// For nonces and keys, which must not be guessed.
    pub(super) entropy: ChaCha20Rng,
    pub(super) users: Users,
    pub(super) leaf_users: Users,
    pub(super) operators: Option<Operators>,
    /// The [`AuthService`](super::AuthService), and what it has yet to pick up.
    pub(super) service: Option<ConnectionId>,
    pub(super) errands: VecDeque<Errand>,
    questions_asked: u64,
}

#[derive(Debug)]
pub(super) enum Errand {
    Ask(Asker, Question),
    Reloaded,
    /// A link that carries the system account has opened.
    Linked,
}

/// A connection, and the number of its question.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Asker {
    pub(super) id: ConnectionId,
    pub(super) question: u64,
}

impl Gate {
    pub(crate) fn new(options: &Options, parent: &mut ChaCha20Rng) -> Self {
        let mut entropy = ChaCha20Rng::from_rng(parent);
        Self {
            key: KeyPair::generate(KeyKind::Server, &mut entropy),
            entropy,
            users: Users::new(options),
            leaf_users: Users::of_leaves(options),
            operators: Operators::new(&options.trust),
            service: None,
            errands: VecDeque::new(),
            questions_asked: 0,
        }
    }

    /// Whether those who come in by `entrance` are judged at all.
    pub(super) fn guards(&self, options: &Options, entrance: &Entrance<'_>) -> bool {
        if entrance.is_for_routes {
            return entrance.has_shared_secret() || entrance.maps_certificates;
        }
        entrance.has_shared_secret()
            || entrance.has_leaf_users
            || !self.users.is_empty()
            || self.operators.is_some()
            || options.authorization.callout.is_some()
    }

    /// Lets the resolver know that it can reach another server.
    pub(crate) fn handle_link(&mut self, out: &mut Outbox) {
        if self.operators.is_some() {
            self.send(Errand::Linked, out);
        }
    }

    fn send(&mut self, errand: Errand, out: &mut Outbox) -> bool {
        if let Some(id) = self.service {
            self.errands.push_back(errand);
            internal::wake(id, out);
        }
        self.service.is_some()
    }
}

impl Router {
    fn entrance_of(&self, peer: &Peer) -> Entrance<'_> {
        match peer.kind {
            Kind::Link(LinkKind::Route) => Entrance::for_routes(&self.options().cluster),
            Kind::Link(LinkKind::Leaf) => {
                Entrance::for_leaves(self.options(), peer.transport_kind())
            }
            _ => Entrance::for_clients(self.options(), peer.transport_kind()),
        }
    }

    /// What INFO tells a client that comes in by `kind`.
    pub(crate) fn auth_required(&self, kind: TransportKind) -> bool {
        let entrance = Entrance::for_clients(self.options(), kind);
        self.gate.guards(self.options(), &entrance) && entrance.no_auth_user.is_none()
    }

    /// Gives a new connection a nonce to sign, if it is a leaf or any user has a key.
    pub(crate) fn challenge(&mut self, id: ConnectionId) {
        let (is_leaf, gate) = (self.peer(id).is_leaf(), &mut self.gate);
        if is_leaf || gate.users.any_nkeys || gate.operators.is_some() {
            let nonce = Some(BASE64URL_NOPAD.encode(&random::<11>(&mut gate.entropy)).into());
            self.peer_mut(id).login = Some(Box::new(Login { nonce, ..Login::default() }));
        }
    }

    /// How long a new connection has for its credentials, if it needs any.
    pub(crate) fn time_to_log_in(&self, id: ConnectionId) -> Option<Duration> {
        let entrance = self.entrance_of(self.peer(id));
        self.gate.guards(self.options(), &entrance).then_some(entrance.timeout)
    }

    /// Whether a connection may leave out CONNECT, and be judged as one without credentials.
    pub(crate) fn takes_anonymous(&self, id: ConnectionId) -> bool {
        self.entrance_of(self.peer(id)).no_auth_user.is_some() || self.gate.users.leave_global_open
    }

    /// Judges a connection by `credentials`, in place of any before. Its
    /// [`standing`](Peer::standing) tells the result.
    pub(crate) fn log_in(
        &mut self,
        id: ConnectionId,
        credentials: Credentials,
        out: &mut Outbox,
        now: Time,
    ) {
        let nonce = self.peer_mut(id).login.take().and_then(|login| login.nonce);
        self.peer_mut(id).login = Some(Box::new(Login::new(credentials, nonce)));
        self.judge(id, out, now);
    }

    /// Holds every connection to the options of a reload.
    pub(crate) fn reload_logins(&mut self, out: &mut Outbox, now: Time) {
        self.gate.users = Users::new(self.options());
        self.gate.leaf_users = Users::of_leaves(self.options());
        self.load_preloaded_accounts(out, now);
        self.gate.send(Errand::Reloaded, out);
        self.judge_again(|_| true, out, now);
        let routes = self.links().filter(|peer| peer.is_route() && peer.login.is_some());
        let admitted = routes.filter(|peer| peer.standing() == Standing::Admitted);
        for id in admitted.map(|peer| peer.id).collect::<Vec<_>>() {
            self.judge(id, out, now);
        }
    }

    /// Judges the admitted connections that are `concerned`, and returns them.
    pub(super) fn judge_again(
        &mut self,
        concerned: impl Fn(&Peer) -> bool,
        out: &mut Outbox,
        now: Time,
    ) -> Vec<ConnectionId> {
        let admitted = self.clients().filter(|peer| {
            peer.admitted && !matches!(peer.standing(), Standing::Waiting | Standing::Refused)
        });
        let leaves = self.links().filter(|peer| peer.is_leaf() && peer.login.is_some());
        let admitted = admitted.chain(leaves.filter(|peer| peer.standing() == Standing::Admitted));
        let mut ids: Vec<_> = admitted.filter(|peer| concerned(peer)).map(|peer| peer.id).collect();
        // Whoever is judged first goes first, if a lowered limit is exceeded.
        ids.sort_unstable_by(|a, b| b.cmp(a));
        for &id in &ids {
            self.judge(id, out, now);
        }
        ids
    }

    /// The connection that asked, if it still wants the answer.
    pub(super) fn still_asking(&self, asker: Asker) -> Option<&Peer> {
        let peer = self.peer_if_open(asker.id)?;
        peer.login.as_ref().is_some_and(|login| login.question == asker.question).then_some(peer)
    }

    pub(super) fn login_mut(&mut self, id: ConnectionId) -> &mut Login {
        let implied = || Box::new(Login { standing: Standing::Admitted, ..Login::default() });
        self.peer_mut(id).login.get_or_insert_with(implied)
    }

    pub(super) fn judge(&mut self, id: ConnectionId, out: &mut Outbox, now: Time) {
        self.login_mut(id).question = 0;
        let peer = self.peer(id);
        let login = peer.login.as_deref().expect("it was just made");
        let (entrance, date) = (self.entrance_of(peer), self.date(now));
        match (Applicant { router: self, gate: &self.gate, peer, login, entrance, date }).judge() {
            Ok(admission) => self.let_in(id, admission, out, now),
            Err(Halt::Refuse(refusal)) => self.turn_away(id, refusal, out),
            Err(Halt::Ask(question)) => {
                self.gate.questions_asked += 1;
                let asker = Asker { id, question: self.gate.questions_asked };
                self.login_mut(id).question = asker.question;
                if !self.gate.send(Errand::Ask(asker, question), out) {
                    self.turn_away(id, Refusal::NoAnswer, out);
                }
            }
        }
    }

    fn let_in(&mut self, id: ConnectionId, admission: Admission, out: &mut Outbox, now: Time) {
        if self.peer(id).is_route() {
            // It is in no account, and its permissions are those of the cluster.
            self.login_mut(id).standing = Standing::Admitted;
            return;
        }
        let Admission { account, user, permissions, limits, expiry, principal } = admission;
        let Some(account) = self.account_id(&account) else {
            return self.turn_away(id, Refusal::UnknownAccount, out);
        };
        let peer = self.peer(id);
        let is_new = peer.standing() == Standing::Waiting;
        if !is_new && peer.account != account {
            return self.turn_away(id, Refusal::Moved, out);
        }
        let (is_leaf, grant) = (peer.is_leaf(), Grant { account, user, permissions, limits });
        if is_leaf && !self.grant_leaf(id, grant.clone()) {
            return self.turn_away(id, Refusal::TermsChanged, out);
        }
        if !is_leaf && let Err(reason) = self.admit(id, grant, out) {
            self.log(out, Level::Error, id, format_args!("{reason}"));
            return self.part(id, Parting::Told(reason), out);
        }
        let is_open = self.time_to_log_in(id).is_none();
        let login = self.login_mut(id);
        (login.standing, login.expiry, login.principal) = (Standing::Admitted, expiry, principal);
        if is_leaf {
            // It is announced once its link is open.
            return;
        }
        if is_open && login.credentials == Credentials::default() {
            self.peer_mut(id).login = None;
        }
        if is_new {
            self.publish_connect(id, out, now);
        }
    }

    pub(super) fn turn_away(&mut self, id: ConnectionId, refusal: Refusal, out: &mut Outbox) {
        self.log(out, Level::Debug, id, format_args!("{refusal}"));
        let parting = match self.peer(id).standing() {
            Standing::Admitted => refusal.for_admitted(),
            _ => Parting::Told(CloseReason::AuthenticationFailure),
        };
        if let Parting::Told(CloseReason::AuthenticationFailure) = parting {
            let label =
                self.login_mut(id).claim().map(|(kind, name)| format!(" - {kind} {name:?}"));
            let label = label.unwrap_or_default();
            self.log(out, Level::Error, id, format_args!("authentication error{label}"));
        }
        self.part(id, parting, out);
    }

    fn part(&mut self, id: ConnectionId, parting: Parting, out: &mut Outbox) {
        let login = self.login_mut(id);
        (login.standing, login.question) = (Standing::Refused, 0);
        match parting {
            Parting::Told(reason) => out.close(id, reason),
            Parting::Silent(reason) => _ = out.batch(id).close.get_or_insert(reason),
        }
    }
}

impl Peer {
    pub(crate) fn standing(&self) -> Standing {
        self.login.as_ref().map_or(Standing::Admitted, |login| login.standing)
    }

    /// When its admission ends, and why.
    pub(crate) fn expiry(&self) -> Option<(Date, CloseReason)> {
        self.login.as_ref()?.expiry
    }

    /// Empty if there is none, or it has been answered.
    pub(crate) fn nonce_to_sign(&self) -> &str {
        let login = self.login.as_ref().filter(|login| login.standing == Standing::Greeted);
        login.and_then(|login| login.nonce.as_deref()).unwrap_or_default()
    }

    /// Who it claimed to be, if it was refused, or came in where no login is required.
    pub(crate) fn unverified_user(&self) -> Option<&str> {
        self.login.as_ref()?.claim().filter(|_| self.user().is_empty()).map(|(_, name)| name)
    }

    /// What a JWT says of its user, if it was admitted by one.
    pub(crate) fn principal(&self) -> Option<&Arc<Principal>> {
        self.login.as_ref()?.principal.as_ref()
    }
}
