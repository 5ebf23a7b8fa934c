//! Drives the internal client that answers `$SYS` requests.

use std::sync::Arc;

use futures_lite::future;
use nats_core::parts::{Query, RuntimeStats, SendQueue, System, SystemJob, SystemRequest};

use crate::internal::InternalHandle;
use crate::shared::Shared;

/// The application's callback that reloads its configuration.
pub(crate) type ReloadHandler = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

/// Starts the internal client. When this returns, it has subscribed in every account.
pub(crate) fn start(shared: &Arc<Shared>) {
    let internal = InternalHandle::open(shared);
    let system = shared.write(|state, _, _| System::new(&mut state.server, internal.id()));
    let mut task = SystemTask { shared: shared.clone(), internal, system };
    let requests = task.receive();
    shared.spawn_until_shutdown(task.run(requests));
}

struct SystemTask {
    shared: Arc<Shared>,
    internal: InternalHandle,
    system: System,
}

impl SystemTask {
    /// Answers requests one at a time. A backlog of requests pauses their publishers.
    async fn run(mut self, mut requests: Vec<SystemRequest>) {
        loop {
            for request in requests {
                let query = request.jetstream_query();
                let work =
                    |shared: &Shared, runtime_stats| execute(shared, &runtime_stats, request);
                let mut send_queue = self.shared.with_runtime_stats(query, work).await;
                self.internal.send(&mut send_queue);
                self.internal.pause().await;
            }
            self.internal.wait(self.system.poll_timeout()).await;
            requests = self.receive();
            self.publish_heartbeats().await;
            future::yield_now().await;
        }
    }

    fn receive(&mut self) -> Vec<SystemRequest> {
        let (mut requests, mut send_queue, now) =
            (Vec::new(), SendQueue::default(), self.shared.now());
        self.internal.receive(|inbound| {
            let router = &self.shared.state.read().server.router;
            requests.extend(self.system.handle_inbound(inbound, router, &mut send_queue, now));
        });
        self.internal.send(&mut send_queue);
        requests
    }

    async fn publish_heartbeats(&mut self) {
        let now = self.shared.now();
        if self.system.poll_timeout().is_some_and(|due| due <= now) {
            let runtime_stats =
                self.shared.with_runtime_stats(Some(Query::jetstream_totals()), |_, it| it).await;
            let mut send_queue = SendQueue::default();
            self.system.handle_timeout(
                &self.shared.state.read().server,
                &runtime_stats,
                &mut send_queue,
                now,
            );
            self.internal.send(&mut send_queue);
        }
    }
}

fn execute(shared: &Shared, runtime_stats: &RuntimeStats, request: SystemRequest) -> SendQueue {
    let mut send_queue = SendQueue::default();
    let job = shared.read(|state, out, now| {
        request.execute(&state.server, runtime_stats, out, &mut send_queue, now)
    });
    match job {
        Some(SystemJob::Report(builder, responder)) => {
            responder.send_report(&shared.finish_report(builder), &mut send_queue);
        }
        Some(SystemJob::Reload(responder)) => {
            responder.send_result(reload(shared), &mut send_queue)
        }
        None => {}
    }
    send_queue
}

fn reload(shared: &Shared) -> Result<(), String> {
    let handler = shared.reload_handler.lock().clone();
    handler.ok_or("this server has no configuration file to reload")?()
}
