//! An internal client's input and output.

use super::{Driver, Queues};
use crate::internal::{Inbound, InboundIter, InternalClient, SendQueue};
use crate::output::WriteOutcome;
use crate::router::InputStatus;

/// Adds an internal client to the router, and its queue to the driver.
pub(super) fn open(driver: &mut impl Driver, pauses_links: bool) -> InternalClient {
    driver.write(|state, queues, out, now| {
        let client = InternalClient::open(&mut state.router, out, now);
        queues.add_internal(client.id(), pauses_links);
        client
    })
}

/// Removes an internal client from the router, one slice at a time, and then its queue.
#[cfg(feature = "jetstream")]
pub(super) fn close(client: InternalClient, driver: &mut impl Driver) {
    use crate::router::Progress;

    let id = client.id();
    driver.write(|state, _, out, _| state.router.deregister_internal_client(id, out));
    while super::connection::continue_close(id, driver) == Progress::Unfinished {}
}

/// Passes all queued input to `handler`, with no borrow held, and clears the signals. Each signal
/// is a request to run a step, so the caller must run one afterwards.
pub(super) fn receive<D: Driver>(
    client: &InternalClient,
    driver: &mut D,
    mut handler: impl FnMut(Inbound<'_>, &mut D),
) {
    receive_until(client, driver, |input, driver| {
        handler(input, driver);
        false
    });
}

/// Like [`receive`], but leaves the rest of the input in the queue once `handler` returns true.
#[inline]
pub(super) fn receive_until<D: Driver>(
    client: &InternalClient,
    driver: &mut D,
    mut handler: impl FnMut(Inbound<'_>, &mut D) -> bool,
) {
    let input = driver.update_queue(client.id(), |queue, _| {
        queue.take_signals();
        queue.start_write()
    });
    let Some(mut input) = input else { return };
    let mut handled = 0;
    for slice in input.slices() {
        let mut inputs = InboundIter::new(slice);
        let has_stopped = inputs.any(|input| handler(input, driver));
        handled += slice.len() - inputs.bytes_left();
        if has_stopped {
            break;
        }
    }
    let now = driver.now();
    driver.update_queue(client.id(), |queue, pool| {
        input.advance(handled, pool);
        queue.finish_write(input, WriteOutcome::Flushed, now);
    });
}

/// Applies the publishes and subscription changes in `send_queue`, and empties it. Never waits for
/// a subscriber.
pub(super) fn send(
    client: &mut InternalClient,
    send_queue: &mut SendQueue,
    driver: &mut impl Driver,
) {
    let now = driver.now();
    while driver
        .step(now, |mut access, out| client.send(send_queue, access.only_router(), out, now))
        != InputStatus::Done
    {}
}
