//! Messages and interest from another server.

use alloc::string::String;
use alloc::vec::Vec;

use super::input::Stop;
use super::{Access, CloseReason, Connection, Flow, WRITE_AFTER};
use crate::cluster::{Call, Dismissal, Verdict};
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
    /// Whether it is worth trying a streak when the subject repeats.
    may_streak: bool,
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
        let max_payload = match relation {
            // Another member may have a higher limit, as while a change of it is rolled out.
            Relation::Route => router.options().max_pending,
            Relation::Leaf | Relation::Hub => router.limits_of(self.id).max_payload,
        };
        let limits = Limits::new(MAX_LINK_LINE, max_payload.saturating_add(HEADER_ROOM));
        let traces = router.options().trace;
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
            let repeats = way.key == (scope.account, message.subject);
            if !repeats {
                way.aim(router, peer, scope, message.subject, &mut publisher.rng);
                way.may_streak = way.is_permitted && !traces;
            }
            if publisher.must_wait(&way.matches, &message) {
                break Err(Stop::Yield(Flow::Exclusive));
            }
            if traces {
                let op = LinkOp::Msg { scope, queues, message };
                router.trace_link_op(publisher.out, self.id, "<<-", &op, input);
            }
            let frame = &input[..input.len() - after.len()];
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
            if let (true, Some(tail), None) = (repeats && way.may_streak, tail, message.reply) {
                let lead = (&frame[..frame.len() - tail.len()], subject);
                let streak = publisher.streak(&way.matches, lead, input, &limits, allowance);
                received += streak.unwrap_or_default();
                way.may_streak = streak.is_some();
            }
        };
        self.rng = publisher.rng.clone();
        if received.messages > 0 {
            router.count_received(self.id, received);
            peer.touch(now);
        }
        next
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

/// Carries out a [`LinkOp::Interest`].
pub(super) fn handle_interest(
    call: &mut Call<'_>,
    scope: Scope<'_>,
    (pattern, queue, weight): (&[u8], Option<&[u8]>, u32),
) -> Verdict {
    let refuse = |why| Dismissal::told(CloseReason::ProtocolViolation, why);
    if !subject::is_valid(pattern) {
        return Err(refuse("Invalid Subscription"));
    }
    let account = match scope.account.map(str::from_utf8) {
        None => call.peer().account,
        // The account may yet be loaded, and its interest is not sent twice.
        Some(Ok(name)) => {
            call.router.reserve_account(name).ok_or_else(|| refuse("Too Many Accounts"))?
        }
        Some(Err(_)) => return Err(refuse("Invalid Account")),
    };
    call.router.set_remote_interest(call.id, (account, scope.origin), pattern, queue, weight);
    Ok(())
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
