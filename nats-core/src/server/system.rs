//! The system account of a [`Server`].

use alloc::collections::VecDeque;

use super::Server;
use super::driver::LocalDriver;
use crate::monitor::{Query, RuntimeStats};
use crate::steps::{self, SystemSteps};
use crate::system::SystemRequest;
use crate::types::Time;

#[derive(Debug)]
pub(super) struct SystemAccount {
    steps: SystemSteps,
    /// The work that has been taken from the queue. No more is taken until this is done, so that a
    /// backlog of requests pauses their publishers.
    work: VecDeque<Work>,
    /// Whether the first work waits for JetStream's part of its report.
    is_waiting: bool,
}

#[derive(Debug)]
enum Work {
    Request(SystemRequest),
    Heartbeats,
}

impl SystemAccount {
    /// When this returns, the system account has subscribed in every account.
    pub(super) fn start(driver: &mut LocalDriver) -> Self {
        let mut steps = SystemSteps::start(driver);
        let work = steps.receive(driver).into_iter().map(Work::Request).collect();
        Self { steps, work, is_waiting: false }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.steps.poll_timeout().filter(|_| !self.is_waiting)
    }
}

impl Server {
    /// Takes the system account's input, or starts its next work. Returns false if neither is due.
    pub(super) fn run_system(&mut self) -> bool {
        let Self { system: SystemAccount { steps, work, is_waiting }, driver, .. } = self;
        let query = match work.front() {
            _ if *is_waiting => return false,
            Some(Work::Request(request)) => request.jetstream_query(),
            Some(Work::Heartbeats) => Some(Query::jetstream_totals()),
            None => {
                let has_input = driver.queues.has_input(steps.id());
                if has_input {
                    work.extend(steps.receive(driver).into_iter().map(Work::Request));
                }
                let is_due = steps.poll_timeout().is_some_and(|due| due <= driver.now);
                work.extend(is_due.then_some(Work::Heartbeats));
                return has_input || is_due;
            }
        };
        if query.is_some_and(|query| self.jetstream.request_report(query, &mut self.driver)) {
            self.system.is_waiting = true;
        } else {
            self.finish_system_work(RuntimeStats::default());
        }
        true
    }

    /// Does the first work. `runtime_stats` has JetStream's part of the report, if there is one.
    pub(super) fn finish_system_work(&mut self, mut runtime_stats: RuntimeStats) {
        let Self { system, driver, .. } = self;
        runtime_stats.pending_total = driver.queues.total.bytes();
        runtime_stats.max_pending_total = driver.queues.total.limit();
        runtime_stats.jetstream_fault.clone_from(&driver.jetstream_fault);
        runtime_stats.cluster_health = driver.cluster_health;
        system.is_waiting = false;
        match system.work.pop_front() {
            Some(Work::Request(request)) => {
                let response = steps::execute_request(request, &runtime_stats, None, driver);
                system.steps.send(response, driver);
            }
            Some(Work::Heartbeats) => system.steps.publish_heartbeats(&runtime_stats, driver),
            None => {}
        }
    }
}
