//! Drives the core's [`AuthService`]: its mail, its timer, and its jobs on blocking threads.

mod directory;

use std::future::poll_fn;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::{mem, thread};

use futures_lite::future;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use nats_core::config::Resolver;
use nats_core::parts::AuthService;
use nats_core::{Job, JobId, Outcome, Task};
use parking_lot::Mutex;

use self::directory::Directory;
use crate::StartError;
use crate::link::Notices;
use crate::service::Mailbox;
use crate::shared::Shared;

/// Starts the service. When this returns, the stored accounts are in force.
pub(crate) fn start(shared: &Arc<Shared>) -> Result<(), StartError> {
    let resolver = shared.state.read().router.options().trust.resolver.clone();
    let directory = match resolver {
        Some(Resolver::Full(settings)) => Some(
            Directory::open(&settings)
                .map_err(|source| StartError::Resolver { dir: settings.dir, source })?,
        ),
        _ => None,
    };
    let mailbox = Mailbox::open(shared);
    // Strangers can cause hashing, so half of the processors are kept from it.
    let half =
        thread::available_parallelism().ok().and_then(|all| NonZeroUsize::new(all.get() / 2));
    let service = shared.write(|state, out, now| {
        AuthService::new(
            &mut state.router,
            mailbox.id(),
            half.unwrap_or(NonZeroUsize::MIN),
            out,
            now,
        )
    });
    let workshop = Arc::new(Workshop { directory, finished: Mutex::default() });
    let mut driver = Driver { shared: shared.clone(), service, mailbox, workshop };
    driver.load_accounts()?;
    shared.spawn_until_shutdown(driver.run());
    Ok(())
}

struct Driver {
    shared: Arc<Shared>,
    service: AuthService,
    mailbox: Mailbox,
    workshop: Arc<Workshop>,
}

/// What the jobs share with the task.
struct Workshop {
    directory: Option<Directory>,
    finished: Mutex<Finished>,
}

#[derive(Default)]
struct Finished {
    outcomes: Vec<(JobId, Outcome)>,
    task: Option<Waker>,
}

impl Driver {
    /// Does the first jobs in place. No client is there yet, so they are all the resolver's.
    fn load_accounts(&mut self) -> Result<(), StartError> {
        loop {
            while self.step() {}
            let (Some(Job { id, task, .. }), Some(directory)) =
                (self.service.poll_job(), &self.workshop.directory)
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
            self.wait().await;
            self.mailbox.receive(|notice| self.service.handle_notice(notice));
            for (id, outcome) in mem::take(&mut self.workshop.finished.lock().outcomes) {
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

    async fn wait(&self) {
        let input = poll_fn(|cx| {
            let mut finished = self.workshop.finished.lock();
            finished.task = Some(cx.waker().clone());
            if finished.outcomes.is_empty() {
                self.mailbox.poll_notices(cx)
            } else {
                Poll::Ready(())
            }
        });
        match self.service.poll_timeout() {
            Some(deadline) => future::or(input, self.shared.sleep_until(deadline)).await,
            None => input.await,
        }
    }

    fn step(&mut self) -> bool {
        let busy = self.shared.write(|state, out, now| {
            let busy = self.service.step(&mut state.router, out, now);
            while let Some(id) = self.service.poll_woken() {
                state.links.get(id).notify(Notices::JUDGED);
            }
            busy
        });
        if !self.service.mail().is_empty() {
            self.mailbox.send(self.service.mail());
        }
        busy
    }

    fn start_job(&self, Job { id, task, .. }: Job) {
        let workshop = self.workshop.clone();
        let now = Timestamp::from_nanosecond(self.shared.date().unix_nanos().into())
            .unwrap_or(Timestamp::MAX);
        let shared = self.shared.clone();
        self.shared.spawn_until_shutdown(async move {
            let own = workshop.clone();
            let outcome = shared.blocking(move || own.perform(task, now)).await;
            let mut finished = workshop.finished.lock();
            finished.outcomes.push((id, outcome));
            let task = finished.task.take();
            drop(finished);
            task.into_iter().for_each(Waker::wake);
        });
    }
}

impl Workshop {
    fn perform(&self, task: Task, now: Timestamp) -> Outcome {
        let result = match (task, &self.directory) {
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
}
