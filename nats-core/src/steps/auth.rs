//! The steps of the auth service.

use core::num::NonZeroUsize;

use super::{Driver, internal};
use crate::auth::{AuthService, Job, JobId, Outcome};
use crate::internal::InternalClient;
use crate::types::{ConnectionId, Time};

/// The auth service with its internal client.
///
/// When its queue has input or signals, or [`poll_timeout`](Self::poll_timeout) has passed, call
/// [`receive`](Self::receive). After that, or an outcome, call [`step`](Self::step) until it
/// returns false, and start the jobs from [`poll_job`](Self::poll_job).
#[derive(Debug)]
pub struct AuthSteps {
    service: AuthService,
    client: InternalClient,
}

impl AuthSteps {
    /// Starts the service, whose first step is due at once. `parallelism` limits its jobs.
    pub fn start(parallelism: NonZeroUsize, driver: &mut impl Driver) -> Self {
        let client = internal::open(driver, true);
        let service =
            driver.write(|state, _, out, now| state.start_auth(client.id(), parallelism, out, now));
        Self { service, client }
    }

    /// The id of the service's queue.
    pub fn id(&self) -> ConnectionId {
        self.client.id()
    }

    /// Takes the queued input, for the next step.
    pub fn receive(&mut self, driver: &mut impl Driver) {
        internal::receive(&self.client, driver, |input, _| self.service.handle_inbound(input));
    }

    /// Takes the result of a job, for the next step.
    pub fn handle_outcome(&mut self, id: JobId, outcome: Outcome) {
        self.service.handle_outcome(id, outcome);
    }

    /// Runs one bounded step, and sends its output. Returns true if more work may be ready.
    pub fn step(&mut self, driver: &mut impl Driver) -> bool {
        let is_busy =
            driver.write(|state, _, out, now| state.step_auth(&mut self.service, out, now));
        if !self.service.send_queue().is_empty() {
            internal::send(&mut self.client, self.service.send_queue(), driver);
        }
        is_busy
    }

    /// The next job to start.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.service.poll_job()
    }

    /// When the next step is due if there is no input.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.service.poll_timeout()
    }
}
