//! The sessions with the members of other clusters, which take the place of routes.
//!
//! A server has a gateway to only one member of another cluster, so members exchange their frames as
//! messages in the system account, which any server passes on. Such messages can be lost or overtaken
//! when a link changes. A session numbers its frames, and ends at the first that is out of order, as a
//! route would close. Every member announces itself to all, and of two members the one with the
//! lesser id opens the session.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use serde::{Deserialize, Serialize};

use super::ids::MemberId;
use crate::protocol::{MEMBER_VERSIONS, have_common_version};
use crate::types::Time;

/// The start of all subjects between members. No client may publish to them, and no leaf
/// connection carries them.
pub(in crate::jetstream) const MEMBER_PREFIX: &str = "$NRG.natsd";

const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(250);
/// A session ends after this much silence. Its member has stopped counting as live by then.
const MAX_SILENCE: Duration = Duration::from_secs(3);
/// The most members of other clusters.
const MAX_SESSIONS: usize = 1024;

/// The subject of the session messages for `member`, or for all members.
pub(super) fn subject_of(member: Option<MemberId>) -> String {
    match member {
        Some(member) => format!("{MEMBER_PREFIX}.session.{member}"),
        None => format!("{MEMBER_PREFIX}.all"),
    }
}

/// What a member says of itself before it has a session. Later versions keep this encoding.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Identity {
    versions: (u32, u32),
    name: String,
    cluster: String,
    domain: Option<String>,
}

/// A random number from each end, so that no frame is taken for one of another session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct SessionId {
    opener: u64,
    /// Zero until the first frame has reached the opener.
    acceptor: u64,
}

#[derive(Debug, Serialize, Deserialize)]
enum SessionMessage {
    Announce(Identity),
    /// Has the opener's number. It is repeated until a frame arrives.
    Open(Identity, u64),
    /// Is followed by the frame's bytes. Frames count from zero.
    Frame(MemberId, SessionId, u64),
    Close(MemberId, SessionId),
}

#[derive(Debug)]
struct Session {
    remote: Identity,
    id: SessionId,
    sent: u64,
    received: u64,
    last_heard: Time,
}

impl Session {
    fn new(remote: Identity, id: SessionId, now: Time) -> Self {
        Self { remote, id, sent: 0, received: 0, last_heard: now }
    }

    fn is_open(&self) -> bool {
        self.id.acceptor != 0
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum SessionEvent {
    /// Has the member's name.
    Opened(MemberId, String),
    Closed(MemberId),
    /// A server with this name is in a second cluster. Reported once.
    NameInUse(String),
}

/// After [`handle_message`](Self::handle_message), take the `events` before the frame that it returns.
#[derive(Debug)]
pub(super) struct Sessions {
    own: Identity,
    me: MemberId,
    by_member: BTreeMap<MemberId, Session>,
    next_announcement: Time,
    clashes: BTreeSet<MemberId>,
    rng: fastrand::Rng,
    pub(super) events: VecDeque<SessionEvent>,
    /// The messages to send, each to one member or to all.
    pub(super) outgoing: Vec<(Option<MemberId>, Vec<u8>)>,
}

impl Sessions {
    pub(super) fn new(
        (name, cluster): (&str, &str),
        domain: Option<String>,
        rng: fastrand::Rng,
    ) -> Self {
        let (name, cluster) = (String::from(name), cluster.into());
        Self {
            me: MemberId::named(&name),
            own: Identity { versions: MEMBER_VERSIONS, name, cluster, domain },
            by_member: BTreeMap::new(),
            next_announcement: Time::UNIX_EPOCH,
            clashes: BTreeSet::new(),
            rng,
            events: VecDeque::new(),
            outgoing: Vec::new(),
        }
    }

    /// Announces this member if that is due, and ends the sessions that have been silent. `pause` is
    /// the time for which this server has not run.
    pub(super) fn handle_heartbeat(&mut self, now: Time, pause: Duration) {
        if now >= self.next_announcement {
            self.next_announcement = now + ANNOUNCE_INTERVAL;
            self.send(None, &SessionMessage::Announce(self.own.clone()), &[]);
        }
        let silent = self.by_member.iter_mut().filter_map(|(&member, session)| {
            session.last_heard = now.min(session.last_heard + pause);
            (now - session.last_heard > MAX_SILENCE).then_some(member)
        });
        silent.collect::<Vec<_>>().into_iter().for_each(|member| self.close(member));
    }

    /// Returns the message's frame with its sender, if it is the next frame of a session.
    pub(super) fn handle_message<'a>(
        &mut self,
        payload: &'a [u8],
        now: Time,
    ) -> Option<(MemberId, &'a [u8])> {
        let (message, frame) = postcard::take_from_bytes(payload).ok()?;
        match message {
            SessionMessage::Announce(remote) => {
                let member = self.admit(&remote).filter(|&member| self.me < member)?;
                let id = SessionId { opener: self.rng.u64(..), acceptor: 0 };
                let session = self.by_member.entry(member).or_insert(Session::new(remote, id, now));
                if let (false, number) = (session.is_open(), session.id.opener) {
                    session.last_heard = now;
                    self.send(Some(member), &SessionMessage::Open(self.own.clone(), number), &[]);
                }
            }
            SessionMessage::Open(remote, opener) => {
                let member = self.admit(&remote).filter(|&member| member < self.me)?;
                if self.by_member.get(&member).is_none_or(|it| it.id.opener != opener) {
                    self.close(member);
                    self.events.push_back(SessionEvent::Opened(member, remote.name.clone()));
                    let id = SessionId { opener, acceptor: self.rng.u64(1..) };
                    self.by_member.insert(member, Session::new(remote, id, now));
                }
            }
            SessionMessage::Frame(member, id, number) => {
                return self.accept_frame(member, (id, number), now).then_some((member, frame));
            }
            SessionMessage::Close(member, id) => {
                self.by_member.get(&member).filter(|session| session.id == id)?;
                self.remove(member);
            }
        }
        None
    }

    /// Sends `parts` as one frame, unless the session with `member` has ended.
    pub(super) fn send_frame(&mut self, member: MemberId, parts: &[&[u8]]) {
        if let Some(session) = self.by_member.get_mut(&member).filter(|it| it.is_open()) {
            let message = SessionMessage::Frame(self.me, session.id, session.sent);
            session.sent += 1;
            self.send(Some(member), &message, parts);
        }
    }

    /// Ends the session with a member whose name is that of a server in this cluster.
    pub(super) fn refuse_name(&mut self, member: MemberId, name: String) {
        self.close(member);
        self.report_clash(member, name);
    }

    /// The id of `remote`, if that is a member of the same JetStream in another cluster.
    fn admit(&mut self, remote: &Identity) -> Option<MemberId> {
        if remote.cluster == self.own.cluster
            || remote.domain != self.own.domain
            || !have_common_version(self.own.versions, remote.versions)
        {
            return None;
        }
        let member = MemberId::named(&remote.name);
        let known = self.by_member.get(&member).map(|session| &session.remote);
        let is_other = |known: &Identity| known.cluster != remote.cluster;
        if member == self.me || known.is_some_and(is_other) {
            self.report_clash(member, remote.name.clone());
            return None;
        }
        (known.is_some() || self.by_member.len() < MAX_SESSIONS).then_some(member)
    }

    fn accept_frame(
        &mut self,
        member: MemberId,
        (id, number): (SessionId, u64),
        now: Time,
    ) -> bool {
        let is_first = |session: &Session| {
            !session.is_open() && session.id.opener == id.opener && id.acceptor != 0 && number == 0
        };
        match self.by_member.get_mut(&member) {
            Some(session) if is_first(session) => {
                (session.id, session.received, session.last_heard) = (id, 1, now);
                self.events.push_back(SessionEvent::Opened(member, session.remote.name.clone()));
                return true;
            }
            Some(session) if session.id == id && session.is_open() => {
                if session.received == number {
                    (session.received, session.last_heard) = (number + 1, now);
                    return true;
                }
                self.close(member);
            }
            Some(_) | None => self.send(Some(member), &SessionMessage::Close(self.me, id), &[]),
        }
        false
    }

    fn report_clash(&mut self, member: MemberId, name: String) {
        if self.clashes.len() < MAX_SESSIONS && self.clashes.insert(member) {
            self.events.push_back(SessionEvent::NameInUse(name));
        }
    }

    /// Ends the session with `member` if there is one, and tells the member.
    fn close(&mut self, member: MemberId) {
        if let Some(id) = self.remove(member) {
            self.send(Some(member), &SessionMessage::Close(self.me, id), &[]);
        }
    }

    /// Returns the session's id if it was open.
    fn remove(&mut self, member: MemberId) -> Option<SessionId> {
        let session = self.by_member.remove(&member).filter(Session::is_open)?;
        self.events.push_back(SessionEvent::Closed(member));
        Some(session.id)
    }

    fn send(&mut self, to: Option<MemberId>, message: &SessionMessage, parts: &[&[u8]]) {
        let mut payload = postcard::to_allocvec(message).expect("plain data always encodes");
        parts.iter().for_each(|part| payload.extend_from_slice(part));
        self.outgoing.push((to, payload));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(name: &str, cluster: &str, seed: u64) -> Sessions {
        Sessions::new((name, cluster), None, fastrand::Rng::with_seed(seed))
    }

    fn deliver(from: &mut Sessions, to: &mut Sessions) {
        for (_, payload) in from.outgoing.drain(..) {
            to.handle_message(&payload, Time::UNIX_EPOCH);
        }
    }

    /// One end of a simulated pair. A frame holds the sender's count of sessions, and of frames in it.
    struct End {
        sessions: Sessions,
        inbox: VecDeque<Vec<u8>>,
        opened: u8,
        sent: Option<u8>,
        last: Option<[u8; 2]>,
        received: usize,
    }

    impl End {
        fn take_events(&mut self) {
            for event in self.sessions.events.drain(..) {
                match event {
                    SessionEvent::Opened(..) => {
                        assert_eq!(
                            self.sent, None,
                            "a session opens only after the last has closed"
                        );
                        (self.opened, self.sent) = (self.opened.wrapping_add(1), Some(0));
                    }
                    SessionEvent::Closed(_) => (self.sent, self.last) = (None, None),
                    SessionEvent::NameInUse(name) => panic!("{name} is in use"),
                }
            }
        }
    }

    #[test]
    fn frames_arrive_in_order_or_the_session_ends_whatever_is_lost_or_overtaken() {
        for seed in 0..200 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut ends = [("one", "east"), ("two", "west")].map(|(name, cluster)| End {
                sessions: member(name, cluster, rng.u64(..)),
                inbox: VecDeque::new(),
                opened: 0,
                sent: None,
                last: None,
                received: 0,
            });
            for round in 0..400 {
                let now = Time::UNIX_EPOCH + Duration::from_millis(100 * round);
                let has_faults = round < 300;
                if round == 350 {
                    ends.iter_mut().for_each(|end| end.received = 0);
                }
                for (own, other) in [(0, 1), (1, 0)] {
                    let (remote, end) = (ends[other].sessions.me, &mut ends[own]);
                    let late = if has_faults { rng.usize(..=end.inbox.len()) / 2 } else { 0 };
                    for payload in Vec::from_iter(end.inbox.drain(..end.inbox.len() - late)) {
                        let frame = end.sessions.handle_message(&payload, now);
                        end.take_events();
                        if let Some((_, &[session, number])) = frame {
                            let next = end.last.map(|[it, last]| [it, last.wrapping_add(1)]);
                            assert_eq!(next.unwrap_or([session, 0]), [session, number], "{seed}");
                            (end.last, end.received) = (Some([session, number]), end.received + 1);
                        }
                    }
                    end.sessions.handle_heartbeat(now, Duration::ZERO);
                    end.take_events();
                    if let Some(sent) = &mut end.sent {
                        end.sessions.send_frame(remote, &[&[end.opened, *sent]]);
                        *sent = sent.wrapping_add(1);
                    }
                    for (_, payload) in core::mem::take(&mut end.sessions.outgoing) {
                        match if has_faults { rng.u8(..20) } else { 2 } {
                            0 => {}
                            1 => ends[other].inbox.push_front(payload),
                            _ => ends[other].inbox.push_back(payload),
                        }
                    }
                }
            }
            assert_eq!(ends.map(|end| end.received), [50, 50], "{seed}");
        }
    }

    #[test]
    fn only_members_of_other_clusters_in_the_same_domain_get_a_session() {
        let opens = |mut other: Sessions| {
            let mut own = member("one", "east", 1);
            own.handle_heartbeat(Time::UNIX_EPOCH, Duration::ZERO);
            other.handle_heartbeat(Time::UNIX_EPOCH, Duration::ZERO);
            for _ in 0..2 {
                deliver(&mut own, &mut other);
                deliver(&mut other, &mut own);
            }
            own.events.len() + other.events.len()
        };
        assert_eq!(opens(member("two", "west", 2)), 1);
        assert_eq!(opens(member("two", "east", 2)), 0);
        let mut in_domain = member("two", "west", 2);
        in_domain.own.domain = Some("edge".into());
        assert_eq!(opens(in_domain), 0);
        let mut newer = member("two", "west", 2);
        newer.own.versions = (MEMBER_VERSIONS.1 + 1, MEMBER_VERSIONS.1 + 1);
        assert_eq!(opens(newer), 0);
    }

    #[test]
    fn a_name_in_two_clusters_is_reported_once() {
        let (mut own, mut other) = (member("one", "east", 1), member("one", "west", 2));
        for seconds in 0..3 {
            other.handle_heartbeat(Time::UNIX_EPOCH + Duration::from_secs(seconds), Duration::ZERO);
            deliver(&mut other, &mut own);
        }
        assert_eq!(own.events, [SessionEvent::NameInUse("one".into())]);
    }
}
