//! Drives the core's [`AuthService`]: its mail, its timer, and its jobs on blocking threads.

mod directory;

use std::num::NonZeroUsize;
use std::sync::Arc;

use std::thread;

use futures_lite::future;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use nats_core::config::Resolver;
use nats_core::parts::AuthService;
use nats_core::{Job, JobId, Outcome, Task};

use self::directory::Directory;
use crate::StartError;
use crate::internal::InternalHandle;
use crate::shared::Shared;

/// Starts the service. When this returns, the stored accounts are in force.
pub(crate) fn start(shared: &Arc<Shared>) -> Result<(), StartError> {
    let resolver = shared.state.read().server.router.options().trust.resolver.clone();
    let directory = match resolver {
        Some(Resolver::Full(settings)) => Some(
            Directory::open(&settings)
                .map_err(|source| StartError::Resolver { dir: settings.dir, source })?,
        ),
        _ => None,
    };
    let mailbox = InternalHandle::open(shared);
    // Strangers can cause hashing, so half of the processors are kept from it.
    let half =
        thread::available_parallelism().ok().and_then(|all| NonZeroUsize::new(all.get() / 2));
    let service = shared.write(|state, out, now| {
        state.server.start_auth(mailbox.id(), half.unwrap_or(NonZeroUsize::MIN), out, now)
    });
    let directory = directory.map(Arc::new);
    let mut driver = Driver { shared: shared.clone(), service, mailbox, directory };
    driver.load_accounts()?;
    shared.spawn_until_shutdown(driver.run());
    Ok(())
}

struct Driver {
    shared: Arc<Shared>,
    service: AuthService,
    mailbox: InternalHandle<JobResult>,
    /// The directory of the full resolver.
    directory: Option<Arc<Directory>>,
}

struct JobResult {
    id: JobId,
    outcome: Outcome,
}

impl Driver {
    /// Does the first jobs in place. No client is there yet, so they are all the resolver's.
    fn load_accounts(&mut self) -> Result<(), StartError> {
        loop {
            while self.step() {}
            let (Some(Job { id, task, .. }), Some(directory)) =
                (self.service.poll_job(), &self.directory)
            else {
                return Ok(());
            };
            let outcome = directory
                .perform(task)
                .map_err(|source| StartError::Resolver { dir: directory.name(), source })?;
            self.service.handle_outcome(id, outcome);
        }
    }

    async fn run(mut self) {
        loop {
            self.mailbox.wait(self.service.poll_timeout()).await;
            self.mailbox.receive(|notice| self.service.handle_inbound(notice));
            for JobResult { id, outcome } in self.mailbox.commands() {
                self.service.handle_outcome(id, outcome);
            }
            let mut busy = true;
            while busy {
                busy = self.step();
                while let Some(job) = self.service.poll_job() {
                    self.start_job(job);
                }
                future::yield_now().await;
            }
        }
    }

    fn step(&mut self) -> bool {
        let busy = self
            .shared
            .write(|state, out, now| state.server.step_auth(&mut self.service, out, now));
        if !self.service.send_queue().is_empty() {
            self.mailbox.send(self.service.send_queue());
        }
        busy
    }

    fn start_job(&self, Job { id, task, .. }: Job) {
        let now = Timestamp::from_nanosecond(self.shared.date().unix_nanos().into())
            .unwrap_or(Timestamp::MAX);
        let (shared, directory) = (self.shared.clone(), self.directory.clone());
        let results = self.mailbox.command_sender();
        self.shared.spawn_until_shutdown(async move {
            let outcome = shared.blocking(move || perform(task, directory.as_deref(), now)).await;
            results.send(JobResult { id, outcome });
        });
    }
}

fn perform(task: Task, directory: Option<&Directory>, now: Timestamp) -> Outcome {
    let result = match (task, directory) {
        (Task::Compute(computation), _) => Ok(computation.run()),
        (Task::FindUtcOffset(name), _) => name
            .map_or_else(|| Ok(TimeZone::system()), |name| TimeZone::get(&name))
            .map(|zone| Outcome::UtcOffset(zone.to_offset(now).seconds()))
            .map_err(|error| error.to_string()),
        (task, Some(directory)) => directory.perform(task).map_err(|error| error.to_string()),
        (_, None) => Err("there is no resolver directory".into()),
    };
    result.unwrap_or_else(Outcome::Failed)
}
