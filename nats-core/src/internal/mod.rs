//! Internal clients: how in-process components, such as JetStream, publish and subscribe.
//!
//! An internal client is a hidden connection that spans all accounts. The component reads
//! [`Inbound`]s from its [`Outbound`](crate::output::Outbound) queue, adds its operations to a
//! [`SendQueue`], and sends that through its [`InternalClient`]. The component holds no router lock
//! while it works, so it may block on a disk.

mod send_queue;

pub use crate::output::{Inbound, InboundIter, TraceId};

pub use send_queue::SendQueue;

pub(crate) use self::send_queue::{Change, Item};
use crate::output::Outbox;
use crate::router::{
    Access, Budget, DeferredChanges, InputStatus, Matches, Publisher, Router, Sender,
};
use crate::subject;
use crate::types::{ConnectionId, Time};

/// An internal client's handle in the router.
#[derive(Debug)]
pub struct InternalClient {
    id: ConnectionId,
    rng: fastrand::Rng,
    deferred: DeferredChanges,
}

impl InternalClient {
    /// Registers an internal client. Its first inputs are one [`Inbound::Account`] for each
    /// account.
    pub fn open(router: &mut Router, out: &mut Outbox, now: Time) -> Self {
        Self {
            id: router.register_internal_client(out, now),
            rng: router.fork_rng(),
            deferred: DeferredChanges::default(),
        }
    }

    /// The connection id that the internal client's batches are addressed to.
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// Applies the operations in `queue` in order. The queue is empty once the result is
    /// [`InputStatus::Done`].
    pub fn send(
        &mut self,
        queue: &mut SendQueue,
        mut access: Access<'_, Router>,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        let budget = Budget::start(access.router());
        let status = loop {
            let status = match queue.starts_with_message() {
                true => self.publish_run(queue, &access, out, now),
                false => InputStatus::Done,
            };
            let next = queue.unsent().next();
            match (next, &mut access) {
                (Some(_), Access::Exclusive(router)) if budget.is_spent(router) => {
                    break InputStatus::Yield;
                }
                (Some(Item::Change(change)), Access::Exclusive(router)) => {
                    self.apply(change, router, out);
                    router.apply_deferred(&mut self.deferred, out);
                    queue.advance_by(1);
                }
                (Some(Item::Change(_)), Access::Shared(_)) => break InputStatus::Exclusive,
                _ => break status,
            }
        };
        access.finish(self.id, &mut self.deferred, status, out, now)
    }

    fn publish_run(
        &mut self,
        queue: &mut SendQueue,
        access: &Access<'_, Router>,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        let sender = Sender { id: self.id, echo: !queue.no_echo, now };
        let router = access.router();
        let mut publisher = Publisher::new(router, out, sender, self.rng.clone());
        let (mut matches, mut last_route) = (Matches::default(), None);
        let (mut status, mut sent) = (InputStatus::Done, 0);
        for item in queue.unsent() {
            match item {
                Item::Change(_) => break,
                _ if publisher.is_full() => {
                    status = InputStatus::Again;
                    break;
                }
                Item::Message { account, to, message } => {
                    let route = Some((account, to.unwrap_or(message.subject)));
                    let matches = (&mut matches, route == last_route);
                    publisher.publish_internal(account, to, message, matches);
                    last_route = route;
                }
                Item::ToMember { link, bytes } => router.send_to_member(link, bytes, publisher.out),
            }
            sent += 1;
        }
        self.rng = publisher.finish(&mut self.deferred);
        queue.advance_by(sent);
        status
    }

    fn apply(&self, change: Change<'_>, router: &mut Router, out: &mut Outbox) {
        match change {
            Change::JoinCluster => router.join_cluster(self.id, out),
            Change::SetIsolated(is_isolated) => router.set_isolated(is_isolated, out),
            Change::RequestAccount { name } => router.request_account(name, out),
            Change::ConfirmAccount(id, services) => router.confirm_account(id, services, out),
            Change::Subscribe { account, pattern, queue, tag, is_stream }
                if subject::is_valid(pattern) && router.has_account_slot(account) =>
            {
                let sid = &tag.to_le_bytes();
                router.subscribe_internal((self.id, sid), account, (pattern, queue), is_stream);
            }
            Change::Subscribe { tag, .. } | Change::Unsubscribe { tag } => {
                router.unsubscribe(self.id, &tag.to_le_bytes(), None);
            }
            Change::Watch { account, .. } | Change::Unwatch { account, .. }
                if !router.has_account_slot(account) => {}
            Change::Watch { account, subject, filter, tag } => {
                router.watch(account, (subject, filter), (self.id, tag), out)
            }
            Change::Unwatch { account, subject, tag } => {
                router.unwatch(account, subject, (self.id, tag))
            }
        }
    }
}
