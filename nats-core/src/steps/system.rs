//! The steps of the system account, and of building a report.

use alloc::string::String;
use alloc::vec::Vec;

use super::{Driver, Queues, internal};
use crate::internal::{InternalClient, SendQueue};
use crate::monitor::{Report, ReportBuilder, RuntimeStats};
use crate::system::{System, SystemJob, SystemRequest};
use crate::types::{ConnectionId, Time};

/// The system account with its internal client.
///
/// When its queue has input, call [`receive`](Self::receive). Pass each request to
/// [`execute_request`], and the result to [`send`](Self::send). Once
/// [`poll_timeout`](Self::poll_timeout) has passed, call
/// [`publish_heartbeats`](Self::publish_heartbeats).
#[derive(Debug)]
pub struct SystemSteps {
    system: System,
    client: InternalClient,
}

impl SystemSteps {
    /// Starts the internal client, which subscribes in its first [`receive`](Self::receive).
    pub fn start(driver: &mut impl Driver) -> Self {
        let client = internal::open(driver, true);
        Self { system: driver.write(|state, _, _, _| System::new(state, client.id())), client }
    }

    /// The id of the system account's queue.
    pub fn id(&self) -> ConnectionId {
        self.client.id()
    }

    /// Handles the queued input, and returns the requests in it.
    pub fn receive(&mut self, driver: &mut impl Driver) -> Vec<SystemRequest> {
        let (mut requests, mut send_queue, now) = (Vec::new(), SendQueue::default(), driver.now());
        internal::receive(&self.client, driver, |input, driver| {
            requests.extend(driver.borrow_shared(|state, _, _| {
                self.system.handle_inbound(input, &state.router, &mut send_queue, now)
            }));
        });
        driver.borrow_shared(|state, _, _| {
            self.system.publish_due_metrics(&state.router, &mut send_queue, now);
        });
        self.send(send_queue, driver);
        requests
    }

    /// Sends a response.
    pub fn send(&mut self, mut send_queue: SendQueue, driver: &mut impl Driver) {
        internal::send(&mut self.client, &mut send_queue, driver);
    }

    /// When the next heartbeat or latency metric is due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.system.poll_timeout()
    }

    /// Publishes the heartbeats that are due. `runtime_stats` has JetStream's totals.
    pub fn publish_heartbeats(&mut self, runtime_stats: &RuntimeStats, driver: &mut impl Driver) {
        let mut send_queue = SendQueue::default();
        driver.read(|state, _, _, now| {
            self.system.handle_timeout(state, runtime_stats, &mut send_queue, now);
        });
        self.send(send_queue, driver);
    }
}

/// Executes a `$SYS` request, and returns its response. A listing takes long on a busy server.
/// `reload` is the application's handler for a reload request, if it has one.
pub fn execute_request(
    request: SystemRequest,
    runtime_stats: &RuntimeStats,
    reload: Option<&dyn Fn() -> Result<(), String>>,
    driver: &mut impl Driver,
) -> SendQueue {
    let mut send_queue = SendQueue::default();
    let job = driver.read(|state, _, out, now| {
        request.execute(state, runtime_stats, out, &mut send_queue, now)
    });
    match job {
        Some(SystemJob::Report(builder, responder)) => {
            responder.send_report(&finish_report(builder, driver), &mut send_queue);
        }
        Some(SystemJob::Reload(responder)) => {
            let refusal = || Err("this server has no configuration file to reload".into());
            responder.send_result(reload.map_or_else(refusal, |it| it()), &mut send_queue);
        }
        None => {}
    }
    send_queue
}

/// Runs `builder` to completion, with one borrow for each slice.
pub fn finish_report(mut builder: ReportBuilder, driver: &mut impl Driver) -> Report {
    while !builder.is_complete() {
        driver.read(|state, queues, out, now| {
            builder.advance(&state.router, |id| queues.pending(id), out, now);
        });
    }
    builder.finish()
}
