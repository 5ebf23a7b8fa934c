//! The part of a start that needs the network, such as asking an OCSP responder.
//!
//! [`Server::start`](crate::Server::start) may run on the executor's only thread, so it cannot wait
//! for a socket. Such checks are tasks instead, and no listener accepts until all have passed.

use std::sync::Arc;

use event_listener::Event;
use futures_lite::future;
use parking_lot::Mutex;

use crate::RunError;
use crate::shared::Shared;

#[derive(Default)]
pub(crate) struct StartChecks {
    /// What each check that has not passed waits for.
    pending: Mutex<Vec<&'static str>>,
    changed: Event,
}

impl StartChecks {
    pub(crate) fn pending(&self) -> Vec<&'static str> {
        self.pending.lock().clone()
    }

    /// Waits until every check has passed. Never returns if one fails.
    pub(crate) async fn passed(&self) {
        loop {
            let changed = self.changed.listen();
            if self.pending.lock().is_empty() {
                return;
            }
            changed.await;
        }
    }
}

impl Shared {
    /// Runs `check`, and stops the server if it fails. Call this before any listener starts.
    /// `awaited` is a description for [`ReadyError`](crate::ReadyError), and differs for each check.
    pub(crate) fn check_at_start(
        self: &Arc<Self>,
        awaited: &'static str,
        check: impl Future<Output = Result<(), String>> + Send + 'static,
    ) {
        let shared = self.clone();
        self.start_checks.pending.lock().push(awaited);
        self.spawn_until_shutdown(async move {
            if let Err(cause) = check.await {
                return shared.fail(RunError::Start { cause });
            }
            shared.start_checks.pending.lock().retain(|pending| *pending != awaited);
            shared.start_checks.changed.notify(usize::MAX);
            shared.readiness_changed.notify(usize::MAX);
        });
    }

    /// Waits until the checks have passed or the server stops.
    pub(crate) async fn started(&self) -> Result<(), RunError> {
        future::or(self.start_checks.passed(), self.tasks.stopping()).await;
        self.failure.get().cloned().map_or(Ok(()), Err)
    }
}
