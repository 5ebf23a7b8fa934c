//! Drives the core's auth service: its timer, and its jobs.

mod directory;
mod url_resolver;

use std::num::NonZeroUsize;
use std::sync::Arc;

use jiff::Timestamp;
use nats_core::parts::steps::AuthSteps;
use nats_core::{Job, JobId, Outcome, Task};

use self::directory::JwtDirectory;
use crate::StartError;
use crate::internal::InternalHandle;
use crate::shared::Shared;

/// Starts the auth service. When this returns, the resolver's stored accounts are loaded.
pub(crate) fn start(shared: &Arc<Shared>) -> Result<(), StartError> {
    let resolver = shared.state.read().server.router.options().trust.resolver.clone();
    let directory = resolver.map(|it| JwtDirectory::open(shared, it)).transpose()?.flatten();
    url_resolver::check_now_and_on_reload(shared);

    // Unauthenticated clients can trigger password hashing, so it is limited to half of the cores.
    let half = NonZeroUsize::new(shared.limits.cores.get() / 2);
    let service =
        shared.drive(|driver| AuthSteps::start(half.unwrap_or(NonZeroUsize::MIN), driver));
    let internal = InternalHandle::new(shared, service.id());
    let directory = directory.map(Arc::new);
    let mut auth_task = AuthTask { shared: shared.clone(), service, internal, directory };
    auth_task.load_accounts()?;
    shared.spawn_until_shutdown(auth_task.run());
    Ok(())
}

struct AuthTask {
    shared: Arc<Shared>,
    service: AuthSteps,
    internal: InternalHandle<JobResult>,
    /// The directory of a full or cache resolver.
    directory: Option<Arc<JwtDirectory>>,
}

struct JobResult {
    id: JobId,
    outcome: Outcome,
}

impl AuthTask {
    /// Runs the first jobs on the resolver's directory on this thread. No client is connected yet,
    /// so a server with a directory has no other jobs.
    fn load_accounts(&mut self) -> Result<(), StartError> {
        loop {
            while self.step() {}
            let Some(directory) = &self.directory else { return Ok(()) };
            let Some(Job { id, task, .. }) = self.service.poll_job() else { return Ok(()) };
            let outcome = directory
                .perform(task)
                .map_err(|source| StartError::Resolver { dir: directory.name(), source })?;
            self.service.handle_outcome(id, outcome);
        }
    }

    async fn run(mut self) {
        loop {
            self.shared.drive(|driver| self.service.receive(driver));
            for JobResult { id, outcome } in self.internal.commands() {
                self.service.handle_outcome(id, outcome);
            }
            let mut busy = true;
            while busy {
                busy = self.step();
                while let Some(job) = self.service.poll_job() {
                    self.start_job(job);
                }
                self.shared.yield_now().await;
            }
            self.internal.wait(self.service.poll_timeout()).await;
        }
    }

    fn step(&mut self) -> bool {
        self.shared.drive(|driver| self.service.step(driver))
    }

    fn start_job(&self, Job { id, task, .. }: Job) {
        let now = Timestamp::from_nanosecond(self.shared.date().unix_nanos().into())
            .unwrap_or(Timestamp::MAX);
        let (shared, directory) = (self.shared.clone(), self.directory.clone());
        let results = self.internal.command_sender();
        self.shared.spawn_until_shutdown(async move {
            let job_shared = shared.clone();
            let outcome = match task {
                Task::FetchAccount { key, .. } => url_resolver::fetch(&shared, key).await,
                task => {
                    shared
                        .blocking(move || perform(&job_shared, task, directory.as_deref(), now))
                        .await
                }
            };
            results.send(JobResult { id, outcome });
        });
    }
}

fn perform(
    shared: &Shared,
    task: Task,
    directory: Option<&JwtDirectory>,
    now: Timestamp,
) -> Outcome {
    let result = match (task, directory) {
        (Task::Compute(computation), _) => Ok(computation.run()),
        (Task::FindUtcOffset(name), _) => shared
            .runtime
            .time_zone(name.as_deref())
            .map(|zone| Outcome::UtcOffset(zone.0.to_offset(now).seconds()))
            .map_err(|error| error.to_string()),
        (task, Some(directory)) => directory.perform(task).map_err(|error| error.to_string()),
        (_, None) => Err("there is no resolver directory".into()),
    };
    result.unwrap_or_else(Outcome::Failed)
}
