//! A connection's input, signals and close.

use core::net::SocketAddr;

use super::{Driver, Queues};
use crate::cluster::Dial;
use crate::connection::Connection;
use crate::output::{Outbound, Outbox, Signals};
use crate::router::{Access, InputStatus, Progress};
use crate::state::ServerState;
use crate::types::{CloseReason, ConnectionId, LinkKind, Time};

/// Registers a connection to another server. Add its queue within the same borrow.
pub fn register_link(
    state: &mut ServerState,
    (kind, dial): (LinkKind, Option<&Dial>),
    address: SocketAddr,
    out: &mut Outbox,
    now: Time,
) -> (Connection, Outbound) {
    let connection = Connection::register_link(state, kind, dial, address, out, now);
    let mut outbound = Outbound::new(state.router.options());
    let (deadline, timeout) = connection.write_deadline(&state.router);
    outbound.set_write_deadline(deadline, timeout);
    (connection, outbound)
}

/// Processes `input`, with an exclusive borrow only where that is needed. `observe` is called
/// before each borrow ends.
///
/// [`Progress::Unfinished`] means that other work should have a turn. The connection keeps the
/// rest of the input: let others run, and call again with no input.
#[inline]
pub fn handle_input(
    connection: &mut Connection,
    mut input: &[u8],
    driver: &mut impl Driver,
    now: Time,
    mut observe: impl FnMut(&Connection, &ServerState),
) -> Progress {
    let mut step = |mut access: Access<'_, ServerState>, out: &mut Outbox| {
        let status = connection.handle_input(&mut input, access.reborrow(), out, now);
        observe(connection, access.get());
        status
    };
    loop {
        match driver.step(now, &mut step) {
            InputStatus::Done => return Progress::Done,
            InputStatus::Yield => break,
            InputStatus::Again if driver.has_connections_to_remove() => break,
            InputStatus::Again | InputStatus::Exclusive => {}
        }
    }
    connection.postpone_input(input);
    Progress::Unfinished
}

/// Acts on the signals in the connection's queue. Returns the connection's next deadline.
pub fn handle_signals(connection: &mut Connection, driver: &mut impl Driver) -> Option<Time> {
    let signals = driver.update_queue(connection.id(), |queue, _| queue.take_signals());
    let ((deadline, timeout), due) = driver.write(|state, _, out, now| {
        connection.handle_signals(signals, state, out, now);
        (connection.write_deadline(&state.router), connection.poll_timeout(state))
    });
    if signals.contains(Signals::RELOADED) {
        driver
            .update_queue(connection.id(), |queue, _| queue.set_write_deadline(deadline, timeout));
    }
    due
}

/// Removes a connection from the router, with the first of its subscriptions. `reason` is the close
/// reason of its queue. While the result is [`Progress::Unfinished`], call [`continue_close`].
pub fn begin_close(
    connection: Connection,
    reason: CloseReason,
    driver: &mut impl Driver,
) -> Progress {
    let id = connection.id();
    if let Some(dropped) = driver.update_queue(id, |queue, _| queue.take_dropped_frames()) {
        let top_subjects = dropped.top_subjects();
        driver.read(|state, _, out, _| {
            connection.log_slow_consumer(&state.router, reason, &top_subjects, out);
        });
    }
    driver.write(|state, queues, out, now| {
        remove_queue_if_done(queues, id, connection.begin_close(state, reason, out, now))
    })
}

/// Removes the next slice of a closed connection's subscriptions.
pub fn continue_close(id: ConnectionId, driver: &mut impl Driver) -> Progress {
    driver.write(|state, queues, out, _| {
        remove_queue_if_done(queues, id, state.router.continue_close(id, out))
    })
}

/// Publishers may address a closed connection's queue until its last subscription is removed.
fn remove_queue_if_done(
    queues: &mut impl Queues,
    id: ConnectionId,
    progress: Progress,
) -> Progress {
    if progress == Progress::Done {
        queues.remove(id);
    }
    progress
}
