//! The other members: their routes or sessions, whether they are alive, and what they have said of themselves.
//!
//! Each pair of members exchanges one heartbeat for all groups. A member is *live* while the two
//! hear each other and belong to the same cluster.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::channel::{Channel, Header, WINDOW};
use super::ids::MemberId;
use super::session::{self, SessionEvent, Sessions};
use super::wire::{Hello, PeerMessage, Status, Witnessed};
use crate::jetstream::context::Context;
use crate::jetstream::keys::SubscriptionTag;
use crate::protocol::Message;
use crate::types::{AccountId, ConnectionId, Level, Time};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(100);
/// A member that has been silent for this long counts as gone.
const SILENCE: Duration = Duration::from_millis(1500);
/// How often changes to the witnessed promises are saved.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// Messages to a member are dropped while this many bytes wait for credit. Senders retry.
const MAX_UNSENT: usize = 64 << 20;
/// A session has this fraction of a route's window, since several share one gateway.
const SESSIONS_PER_WINDOW: u64 = 4;

#[derive(Debug)]
pub(in crate::jetstream) enum PeerEvent {
    Message(MemberId, PeerMessage),
    /// A member has seen promises from this store that the store no longer has.
    RolledBack(MemberId),
}

#[derive(Debug)]
pub(in crate::jetstream) struct Peer {
    pub(in crate::jetstream) name: String,
    /// `None` until the member has sent it on the present route.
    pub(in crate::jetstream) status: Option<Status>,
    pub(in crate::jetstream) boot: u64,
    pub(in crate::jetstream) last_heard: Time,
    /// When the route was opened.
    pub(in crate::jetstream) since: Time,
    /// The route, or the [session](MemberId::session) if the member is in another cluster.
    link: Option<ConnectionId>,
    channel: Channel,
    store: u64,
    is_heard: bool,
    hears_us: bool,
    is_live: bool,
    /// The value of [`Peers::changes`] when `is_live` last changed.
    epoch: u64,
    must_send: bool,
    has_logged_error: bool,
}

impl Peer {
    /// Whether the two members hear each other, whichever clusters they belong to.
    pub(in crate::jetstream) fn is_reachable(&self) -> bool {
        self.link.is_some() && self.is_heard && self.hears_us && self.status.is_some()
    }

    pub(in crate::jetstream) fn link(&self) -> Option<ConnectionId> {
        self.link
    }
}

#[derive(Debug)]
pub(in crate::jetstream) struct Peers {
    pub(in crate::jetstream) me: MemberId,
    /// A random number for this run of the server.
    pub(in crate::jetstream) boot: u64,
    /// How often a member has become live or stopped being so.
    pub(in crate::jetstream) changes: u64,
    status: Status,
    by_id: BTreeMap<MemberId, Peer>,
    events: VecDeque<PeerEvent>,
    witnessed: BTreeMap<MemberId, Witnessed>,
    /// The store's promises when it was opened, until a rollback has been reported.
    first_promises: Option<u64>,
    window: u64,
    /// The sessions, and the system account that carries them. `None` without gateways.
    sessions: Option<(Box<Sessions>, AccountId)>,
    pub(in crate::jetstream) next_heartbeat: Time,
    next_save: Time,
}

impl Peers {
    pub(in crate::jetstream) fn new(cx: &mut Context) -> Self {
        let max_pending = cx.router.read(|router| router.options().max_pending) as u64;
        Self {
            me: MemberId::named(&cx.server_name),
            boot: cx.rng.u64(1..),
            changes: 0,
            status: Status::default(),
            by_id: BTreeMap::new(),
            events: VecDeque::new(),
            witnessed: postcard::from_bytes(cx.store.witnessed()).unwrap_or_default(),
            first_promises: Some(cx.store.synced_promises()),
            window: WINDOW.min(max_pending / 4).max(1),
            sessions: None,
            next_heartbeat: cx.now,
            next_save: cx.now,
        }
    }

    pub(in crate::jetstream) fn get(&self, id: MemberId) -> Option<&Peer> {
        self.by_id.get(&id)
    }

    /// The members that have had a route since the start.
    pub(in crate::jetstream) fn iter(&self) -> impl Iterator<Item = (MemberId, &Peer)> {
        self.by_id.iter().map(|(&id, peer)| (id, peer))
    }

    /// The live members, this one included.
    pub(in crate::jetstream) fn live(&self) -> impl Iterator<Item = MemberId> {
        self.iter().filter(|(_, peer)| peer.is_live).map(|(id, _)| id).chain([self.me])
    }

    #[inline]
    pub(in crate::jetstream) fn is_live(&self, id: MemberId) -> bool {
        self.epoch(id).is_some()
    }

    /// For a live member, a number that changes whenever messages may have been lost.
    #[inline]
    pub(in crate::jetstream) fn epoch(&self, id: MemberId) -> Option<u64> {
        let peer = self.by_id.get(&id).filter(|peer| peer.is_live);
        peer.map(|peer| peer.epoch).or((id == self.me).then_some(0))
    }

    /// The status of a live member, which may be this one.
    pub(in crate::jetstream) fn status(&self, id: MemberId) -> Option<&Status> {
        let peer = self.by_id.get(&id).filter(|peer| peer.is_live);
        peer.and_then(|peer| peer.status.as_ref()).or((id == self.me).then_some(&self.status))
    }

    /// The boot number of a live member, which may be this one.
    pub(in crate::jetstream) fn boot_of(&self, id: MemberId) -> Option<u64> {
        let peer = self.by_id.get(&id).filter(|peer| peer.is_live);
        peer.map(|peer| peer.boot).or((id == self.me).then_some(self.boot))
    }

    /// Whether a member is live, and has no reason not to lead.
    pub(in crate::jetstream) fn may_lead(&self, id: MemberId) -> bool {
        self.status(id).is_some_and(|status| !status.avoids_leading)
    }

    pub(in crate::jetstream) fn set_status(&mut self, status: Status) {
        if status != self.status {
            // Leaders look for a better place again.
            self.changes += u64::from(status.avoids_leading != self.status.avoids_leading);
            self.status = status;
            let message = PeerMessage::Status(self.status.clone());
            for peer in self.by_id.values_mut().filter(|peer| peer.link.is_some()) {
                if peer.is_heard {
                    peer.channel.push(&message);
                }
            }
            self.update_liveness();
        }
    }

    /// Sends a message to a live member, which may be this one.
    pub(in crate::jetstream) fn send(&mut self, to: MemberId, message: PeerMessage) {
        match self.by_id.get_mut(&to) {
            Some(peer) if peer.is_live && peer.channel.unsent_bytes < MAX_UNSENT => {
                peer.channel.push(&message);
            }
            None if to == self.me => self.events.push_back(PeerEvent::Message(to, message)),
            Some(_) | None => {}
        }
    }

    /// Queues a message on each route that is acknowledged at once, and returns its position.
    pub(in crate::jetstream) fn send_markers(&mut self) -> Vec<(ConnectionId, u64)> {
        let message = PeerMessage::Status(self.status.clone());
        let mark = |peer: &mut Peer| {
            let link = peer.link.filter(|&link| MemberId::of_session(link).is_none())?;
            peer.channel.push(&message);
            Some((link, peer.channel.end()))
        };
        self.by_id.values_mut().filter_map(mark).collect()
    }

    /// Whether a route is open, and its member has not acknowledged the marker at `position`.
    pub(in crate::jetstream) fn awaits_marker(&self, link: ConnectionId, position: u64) -> bool {
        self.by_id.values().any(|it| it.link == Some(link) && it.channel.acknowledged < position)
    }

    pub(in crate::jetstream) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub(in crate::jetstream) fn poll_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }

    pub(in crate::jetstream) fn handle_opened(&mut self, link: ConnectionId, cx: &mut Context) {
        if let Some(name) = cx.router.read(|router| router.member_name(link).map(String::from)) {
            self.open(link, name, cx);
        }
    }

    /// The account that carries the sessions, once they have been started.
    pub(in crate::jetstream) fn session_account(&self) -> Option<AccountId> {
        self.sessions.as_ref().map(|&(_, account)| account)
    }

    /// Starts to look for the members of other clusters, in the system account `account`.
    pub(in crate::jetstream) fn start_sessions(&mut self, account: AccountId, cx: &mut Context) {
        for (to, number) in [None, Some(self.me)].into_iter().zip(0..) {
            cx.output.subscribe(
                account,
                &session::subject_of(to),
                SubscriptionTag::Session(number),
            );
        }
        let sessions = self.sessions.take().map(|(sessions, _)| sessions).unwrap_or_else(|| {
            let names = (&*cx.server_name, &*cx.cluster_name());
            Box::new(Sessions::new(names, cx.settings.domain.clone(), cx.rng.fork()))
        });
        self.sessions = Some((sessions, account));
    }

    pub(in crate::jetstream) fn handle_session_message(
        &mut self,
        payload: &[u8],
        cx: &mut Context,
    ) {
        let Some((sessions, _)) = &mut self.sessions else { return };
        let frame = sessions.handle_message(payload, cx.now);
        self.handle_session_events(cx);
        frame.into_iter().for_each(|(from, frame)| self.handle_frame(from.session(), frame, cx));
    }

    fn handle_session_events(&mut self, cx: &mut Context) {
        while let Some((sessions, _)) = &mut self.sessions
            && let Some(event) = sessions.events.pop_front()
        {
            match event {
                SessionEvent::Opened(id, name) => match self.by_id.get(&id).and_then(Peer::link) {
                    Some(_) => sessions.refuse_name(id, name),
                    None => self.open(id.session(), name, cx),
                },
                SessionEvent::Closed(id) => self.handle_closed(id.session()),
                SessionEvent::NameInUse(name) => {
                    let line = format!(
                        "JetStream ignores a second server named {name:?}: each server of a \
                         supercluster needs a server_name of its own"
                    );
                    cx.output.log(Level::Error, line);
                }
            }
        }
    }

    fn open(&mut self, link: ConnectionId, name: String, cx: &mut Context) {
        let id = MemberId::named(&name);
        if id == self.me || self.by_id.get(&id).is_some_and(|other| other.name != name) {
            let line = format!("Server {name:?} cannot join JetStream: its name's hash is in use");
            return cx.output.log(Level::Error, line);
        }
        let mut channel = Channel::default();
        let witnessed = self.witnessed.get(&id).copied();
        channel.push(&PeerMessage::Hello(Hello {
            store: cx.store.id(),
            boot: self.boot,
            witnessed,
        }));
        let peer = Peer {
            name,
            status: None,
            boot: 0,
            last_heard: cx.now,
            since: cx.now,
            link: Some(link),
            channel,
            store: 0,
            is_heard: false,
            hears_us: false,
            is_live: false,
            epoch: 0,
            must_send: true,
            has_logged_error: false,
        };
        self.changes += 1;
        self.by_id.insert(id, peer);
    }

    pub(in crate::jetstream) fn handle_closed(&mut self, link: ConnectionId) {
        if let Some((&id, peer)) = self.by_id.iter_mut().find(|(_, it)| it.link == Some(link)) {
            (peer.link, peer.channel) = (None, Channel::default());
            // The next route may lead to another run of that server.
            self.events.retain(|it| !matches!(it, PeerEvent::Message(from, _) if *from == id));
            self.update_liveness();
        }
    }

    pub(in crate::jetstream) fn handle_frame(
        &mut self,
        link: ConnectionId,
        frame: &[u8],
        cx: &mut Context,
    ) {
        let found = self.by_id.iter_mut().find(|(_, peer)| peer.link == Some(link));
        let Some((&id, peer)) = found else { return };
        let mut is_malformed = false;
        let header = peer.channel.receive(frame, |message| match message {
            Some(PeerMessage::Hello(Hello { store, boot, witnessed })) => {
                (peer.store, peer.boot) = (store, boot);
                let seen = witnessed.filter(|it| it.store == cx.store.id() && it.boot != self.boot);
                let is_behind = |own: &mut u64| seen.is_some_and(|seen| seen.promises > *own);
                if self.first_promises.take_if(is_behind).is_some() {
                    self.events.push_front(PeerEvent::RolledBack(id));
                }
            }
            Some(PeerMessage::Status(new)) => {
                let old = peer.status.as_ref().map(|old| old.avoids_leading);
                self.changes += u64::from(old != Some(new.avoids_leading));
                // The status may be a marker.
                (peer.status, peer.must_send) = (Some(new), true);
            }
            Some(message) => self.events.push_back(PeerEvent::Message(id, message)),
            None => is_malformed = true,
        });
        if (is_malformed || header.is_none()) && !mem::replace(&mut peer.has_logged_error, true) {
            let line = format!("JetStream ignores a malformed message from {:?}", peer.name);
            cx.output.log(Level::Error, line);
        }
        let Some(Header { promises, hears_you, .. }) = header else {
            return self.handle_closed(link);
        };
        if !mem::replace(&mut peer.is_heard, true) {
            peer.channel.push(&PeerMessage::Status(self.status.clone()));
        }
        (peer.last_heard, peer.hears_us) = (cx.now, hears_you);
        let seen = Witnessed { store: peer.store, boot: peer.boot, promises };
        let known = self.witnessed.entry(id).or_insert(seen);
        if known.store != seen.store || known.promises < promises {
            *known = seen;
        }
        self.update_liveness();
    }

    /// Notes which members have been silent, and queues a heartbeat for each.
    pub(in crate::jetstream) fn handle_heartbeat(&mut self, cx: &mut Context) {
        // If this server has been paused, what the others sent meanwhile has not been read yet.
        let pause = Some(cx.now - self.next_heartbeat).filter(|&pause| pause > SILENCE / 3);
        let pause = pause.unwrap_or_default();
        for peer in self.by_id.values_mut() {
            if peer.is_heard {
                peer.last_heard = cx.now.min(peer.last_heard + pause);
            }
            peer.is_heard &= cx.now - peer.last_heard < SILENCE;
            peer.must_send = true;
        }
        self.sessions.iter_mut().for_each(|(sessions, _)| sessions.handle_heartbeat(cx.now, pause));
        self.handle_session_events(cx);
        self.next_heartbeat = cx.now + HEARTBEAT_INTERVAL;
        self.update_liveness();
        if cx.now >= self.next_save {
            self.save_witnessed(cx);
        }
    }

    pub(in crate::jetstream) fn save_witnessed(&mut self, cx: &mut Context) {
        self.next_save = cx.now + SAVE_INTERVAL;
        if self.status.cluster.is_some() && !self.witnessed.is_empty() {
            let encoded = postcard::to_allocvec(&self.witnessed);
            cx.store.set_witnessed(encoded.expect("plain data always encodes"));
        }
    }

    /// Sends the queued messages and heartbeats.
    pub(in crate::jetstream) fn flush(&mut self, cx: &mut Context) {
        let promises = cx.store.synced_promises();
        for peer in self.by_id.values_mut() {
            if let Some(link) = peer.link {
                let header = Header { received: 0, promises, hears_you: peer.is_heard };
                let must_send = mem::take(&mut peer.must_send);
                match (MemberId::of_session(link), &mut self.sessions) {
                    (Some(id), Some((sessions, _))) => {
                        let window = self.window.div_ceil(SESSIONS_PER_WINDOW);
                        let send = |parts: &[&[u8]]| sessions.send_frame(id, parts);
                        peer.channel.flush(window, header, must_send, send);
                    }
                    _ => peer.channel.flush(self.window, header, must_send, |parts| {
                        cx.output.queue().send_to_member(link, parts);
                    }),
                }
            }
        }
        if let Some((sessions, account)) = &mut self.sessions {
            for (to, payload) in sessions.outgoing.drain(..) {
                let subject = session::subject_of(to);
                cx.output.queue().publish(*account, Message::new(subject.as_bytes(), &payload));
            }
        }
    }

    /// The routes and sessions of the members that have told their status.
    pub(in crate::jetstream) fn known_links(&self) -> Vec<ConnectionId> {
        self.by_id.values().filter(|peer| peer.is_reachable()).filter_map(Peer::link).collect()
    }

    fn update_liveness(&mut self) {
        for peer in self.by_id.values_mut() {
            let cluster = peer.status.as_ref().and_then(|status| status.cluster);
            let is_live =
                peer.is_reachable() && cluster.is_some() && cluster == self.status.cluster;
            if mem::replace(&mut peer.is_live, is_live) != is_live {
                self.changes += 1;
                peer.epoch = self.changes;
            }
        }
    }
}
