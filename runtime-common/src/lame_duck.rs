//! Drives the core's lame duck schedule.

use futures_lite::future;

use crate::shared::Shared;

/// Stops accepting clients, and closes the connected ones on the core's schedule. Returns early on
/// shutdown.
pub(crate) async fn close_clients(shared: &Shared) {
    shared.tasks.enter_lame_duck();
    let mut schedule = shared.write(|state, out, now| state.server.enter_lame_duck(out, now));
    let closing = async {
        while let Some(due) = schedule.poll_timeout() {
            shared.sleep_until(due).await;
            shared.read(|state, out, now| schedule.handle_timeout(&state.server.router, out, now));
        }
    };
    future::or(shared.tasks.stopping(), closing).await;
}
