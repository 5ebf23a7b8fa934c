//! Drives the internal client that answers `$SYS` requests.

use std::future::poll_fn;
use std::sync::Arc;

use futures_lite::future;
use nats_core::parts::steps::{self, SystemSteps};
use nats_core::parts::{MAX_PAUSE, Query, RuntimeStats, SendQueue, SystemRequest};

use crate::connection_handle::ConnectionHandle;
use crate::internal::InternalHandle;
use crate::shared::Shared;

/// The application's callback that reloads its configuration.
pub(crate) type ReloadHandler = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

/// Starts the internal client. When this returns, it has subscribed in every account.
pub(crate) fn start(shared: &Arc<Shared>) {
    let mut system = shared.drive(|driver| SystemSteps::start(driver));
    let internal = InternalHandle::new(shared, system.id());
    let requests = shared.drive(|driver| system.receive(driver));
    let task = SystemTask { shared: shared.clone(), internal, system };
    shared.spawn_until_shutdown(task.run(requests));
}

struct SystemTask {
    shared: Arc<Shared>,
    internal: InternalHandle,
    system: SystemSteps,
}

impl SystemTask {
    /// Answers requests one at a time. A backlog of requests pauses their publishers.
    async fn run(mut self, mut requests: Vec<SystemRequest>) {
        loop {
            for request in requests {
                let query = request.jetstream_query();
                let work =
                    |shared: &Shared, runtime_stats| execute(shared, &runtime_stats, request);
                let response = self.shared.with_runtime_stats(query, work).await;
                self.respond(response).await;
            }
            self.internal.wait(self.system.poll_timeout()).await;
            requests = self.shared.drive(|driver| self.system.receive(driver));
            if self.system.poll_timeout().is_some_and(|due| due <= self.shared.now()) {
                let query = Some(Query::jetstream_totals());
                let runtime_stats = self.shared.with_runtime_stats(query, |_, it| it).await;
                self.shared.drive(|driver| self.system.publish_heartbeats(&runtime_stats, driver));
            }
            future::yield_now().await;
        }
    }

    /// Sends a response, and waits up to [`MAX_PAUSE`] for the subscribers that are congested.
    async fn respond(&mut self, response: SendQueue) {
        let mut congested = self.shared.drive(|driver| {
            self.system.send(response, driver);
            driver.take_congested()
        });
        if !congested.is_empty() {
            let uncongested =
                poll_fn(|cx| ConnectionHandle::poll_all_uncongested(&mut congested, cx));
            self.shared.timeout(MAX_PAUSE, uncongested).await;
        }
    }
}

fn execute(shared: &Shared, runtime_stats: &RuntimeStats, request: SystemRequest) -> SendQueue {
    let handler = shared.reload_handler.lock().clone();
    let reload = handler.as_deref().map(|handler| handler as _);
    shared.drive(|driver| steps::execute_request(request, runtime_stats, reload, driver))
}
