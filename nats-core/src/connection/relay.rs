//! Messages and interest from another server.

use alloc::string::String;
use alloc::vec::Vec;

use super::input::Stop;
use super::{Access, Connection, Flow, WRITE_AFTER};
use crate::output::{Frame, Level, Outbox};
use crate::protocol::{
    Limits, LinkOp, Message, ParseError, Parsed, PlainPub, Queues, Scope, Verbs,
};
use crate::router::{AccountId, Arrival, Matches, Peer, Publisher, Relation, Router, Sender};
use crate::{Time, Traffic, subject};

/// What the headers that servers add, such as the one that names a requester, may take.
const HEADER_ROOM: usize = 64 << 10;

/// The longest line from a server. Its INFO lists addresses, and its messages queue groups.
const MAX_LINK_LINE: usize = 256 << 10;

/// What a run of messages has worked out for its latest account and subject.
#[derive(Default)]
struct Way<'a> {
    key: (Option<&'a [u8]>, &'a [u8]),
    matches: Matches<'a>,
    is_permitted: bool,
    is_mapped: bool,
    mapped: Vec<u8>,
}

impl Connection {
    /// Delivers the messages at the start of an open link's `input`, and returns what follows.
    pub(super) fn relay_run<'i>(
        &mut self,
        input: &mut &'i [u8],
        access: &Access<'_>,
        out: &mut Outbox,
        now: Time,
    ) -> Result<Result<Parsed<LinkOp<'i>>, ParseError>, Stop> {
        let router = access.router();
        let peer = router.peer(self.id);
        let remote = peer.remote.as_ref().expect("the link is open");
        let (relation, dialect) = (remote.relation, remote.relation.dialect());
        let max_payload = router.limits_of(self.id).max_payload.saturating_add(HEADER_ROOM);
        let limits = Limits::new(MAX_LINK_LINE, max_payload);
        let allowance = WRITE_AFTER.min(router.options().max_pending / 16);
        let sender = Sender { id: self.id, echo: true, exclusive: access.is_exclusive(), now };
        let mut publisher = Publisher::new(router, out, sender, self.rng.clone());
        let (mut way, mut received) = (Way::default(), Traffic::default());
        let next = loop {
            if publisher.out.is_full(allowance) {
                break Err(Stop::Yield(Flow::Again));
            }
            let (scope, queues, message, tail, after) =
                match PlainPub::parse_relayed(input, dialect, &limits) {
                    Some((scope, plain, after)) => {
                        (scope, Queues::default(), plain.message, Some(plain.tail), after)
                    }
                    None => match LinkOp::parse(input, dialect, Verbs::from_link(dialect), &limits)
                    {
                        Ok(Parsed::Complete {
                            op: LinkOp::Msg { scope, queues, message },
                            len,
                        }) => (scope, queues, message, None, &input[len..]),
                        other => break Ok(other),
                    },
                };
            if way.key != (scope.account, message.subject) {
                way.aim(router, peer, scope, message.subject, &mut publisher.rng);
            }
            if publisher.must_wait(&way.matches, &message) {
                break Err(Stop::Yield(Flow::Exclusive));
            }
            *input = after;
            received.add_message(message.size());
            if !way.is_permitted && !peer.take_response(message.subject, now) {
                self.drop_unpermitted(router, publisher.out, message.subject);
                continue;
            }
            // The other server picked groups for the subject that it knew.
            let queues = (!way.is_mapped || !queues.0.is_empty()).then_some(queues);
            let origin = scope.origin.or(remote.origin.as_deref());
            publisher.arrival = Some(Arrival { relation, origin, queues });
            let subject = if way.is_mapped { &way.mapped } else { message.subject };
            publisher.deliver(&way.matches, Frame::from_link(Message { subject, ..message }, tail));
        };
        self.rng = publisher.rng.clone();
        if received.messages > 0 {
            router.count_received(self.id, received);
            peer.touch(now);
        }
        next
    }

    /// Carries out a [`LinkOp::Interest`]. An error says why the link must close.
    pub(super) fn handle_interest(
        &self,
        scope: Scope<'_>,
        (pattern, queue, weight): (&[u8], Option<&[u8]>, u32),
        router: &mut Router,
    ) -> Result<(), &'static str> {
        if !subject::is_valid(pattern) {
            return Err("Invalid Subscription");
        }
        let account = match scope.account.map(str::from_utf8) {
            None => router.peer(self.id).account,
            // The account may yet be loaded, and its interest is not sent twice.
            Some(Ok(name)) => router.reserve_account(name).ok_or("Too Many Accounts")?,
            Some(Err(_)) => return Err("Invalid Account"),
        };
        router.set_remote_interest(self.id, (account, scope.origin), pattern, queue, weight);
        Ok(())
    }

    #[cold]
    fn drop_unpermitted(&self, router: &Router, out: &mut Outbox, subject: &[u8]) {
        let subject = String::from_utf8_lossy(subject);
        router.log(
            out,
            Level::Debug,
            self.id,
            format_args!("Not permitted to publish to {subject:?}"),
        );
    }
}

impl<'a> Way<'a> {
    fn aim(
        &mut self,
        router: &'a Router,
        link: &Peer,
        scope: Scope<'a>,
        subject: &'a [u8],
        rng: &mut fastrand::Rng,
    ) {
        let account: Option<AccountId> = match scope.account {
            None => Some(link.account),
            Some(name) => str::from_utf8(name).ok().and_then(|name| router.account_id(name)),
        };
        self.key = (scope.account, subject);
        self.is_permitted = link.permits().is_none_or(|permits| permits.allows_publish(subject));
        self.is_mapped = false;
        let Some(account) = account.map(|id| router.account_state(id)) else {
            self.matches = Matches::default();
            return;
        };
        // Within a cluster, the server that a message enters at maps it.
        let is_route = link.remote.as_ref().is_some_and(|it| it.relation == Relation::Route);
        if !is_route && account.mappings.apply(subject, rng, &mut self.mapped) {
            (self.is_mapped, self.key) = (true, Default::default());
        }
        self.matches.find(account, if self.is_mapped { &self.mapped } else { subject });
    }
}
