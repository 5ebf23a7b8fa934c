//! Drives the service that answers `$SYS` requests.

use std::sync::Arc;

use futures_lite::future;
use nats_core::parts::{Query, SendQueue, System, SystemJob, SystemRequest, Vitals};

use crate::internal::InternalHandle;
use crate::shared::Shared;

/// What the program does to read its configuration again.
pub(crate) type ReloadHandler = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

/// Starts the service. When this returns, it has subscribed in every account.
pub(crate) fn start(shared: &Arc<Shared>) {
    let mailbox = InternalHandle::open(shared);
    let system = shared.write(|state, _, _| System::new(&mut state.server, mailbox.id()));
    let mut driver = Driver { shared: shared.clone(), mailbox, system };
    let requests = driver.receive();
    shared.spawn_until_shutdown(driver.run(requests));
}

struct Driver {
    shared: Arc<Shared>,
    mailbox: InternalHandle,
    system: System,
}

impl Driver {
    /// Requests are answered one by one. While they pile up, those who send them are slowed.
    async fn run(mut self, mut requests: Vec<SystemRequest>) {
        loop {
            for request in requests {
                let query = request.for_jetstream();
                let work = |shared: &Shared, vitals| carry_out(shared, &vitals, request);
                let mut answer = self.shared.with_vitals(query, work).await;
                self.mailbox.send(&mut answer);
                self.mailbox.pause().await;
            }
            self.mailbox.wait(self.system.poll_timeout()).await;
            requests = self.receive();
            self.beat().await;
            future::yield_now().await;
        }
    }

    fn receive(&mut self) -> Vec<SystemRequest> {
        let (mut requests, mut mail, now) = (Vec::new(), SendQueue::default(), self.shared.now());
        self.mailbox.receive(|notice| {
            let router = &self.shared.state.read().server.router;
            requests.extend(self.system.handle_inbound(notice, router, &mut mail, now));
        });
        self.mailbox.send(&mut mail);
        requests
    }

    async fn beat(&mut self) {
        let now = self.shared.now();
        if self.system.poll_timeout().is_some_and(|due| due <= now) {
            let vitals = self.shared.with_vitals(Some(Query::jetstream_totals()), |_, it| it).await;
            let mut mail = SendQueue::default();
            self.system.handle_timeout(&self.shared.state.read().server, &vitals, &mut mail, now);
            self.mailbox.send(&mut mail);
        }
    }
}

fn carry_out(shared: &Shared, vitals: &Vitals, request: SystemRequest) -> SendQueue {
    let mut mail = SendQueue::default();
    let job = shared
        .read(|state, out, now| request.carry_out(&state.server, vitals, out, &mut mail, now));
    match job {
        Some(SystemJob::Survey(survey, reply)) => {
            reply.send_report(&shared.complete(survey), &mut mail);
        }
        Some(SystemJob::Reload(reply)) => reply.send_outcome(reload(shared), &mut mail),
        None => {}
    }
    mail
}

fn reload(shared: &Shared) -> Result<(), String> {
    let handler = shared.reload_handler.lock().clone();
    handler.ok_or("this server has no configuration file to reload")?()
}
