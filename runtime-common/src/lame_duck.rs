//! Drives the core's lame duck schedule.

use futures_lite::future;

use crate::shared::Shared;

/// Stops listening for clients, and lets go of those there are. It ends early at a shutdown.
pub(crate) async fn dismiss_clients(shared: &Shared) {
    shared.tasks.stop_admitting();
    let mut schedule = shared.write(|state, out, now| state.server.enter_lame_duck(out, now));
    let closing = async {
        while let Some(due) = schedule.poll_timeout() {
            shared.sleep_until(due).await;
            shared.read(|state, out, now| schedule.handle_timeout(&state.server.router, out, now));
        }
    };
    future::or(shared.tasks.stopping(), closing).await;
}
