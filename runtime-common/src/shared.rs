use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_lite::{FutureExt, future};
use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::{Outbox, ServerState};
use parking_lot::RwLock;

use crate::connection_handle::Links;
use crate::reload::Reloader;
use crate::runtime::{BoxFuture, Runtime};
use crate::system::ReloadHandler;
use crate::tasks::Tasks;
use crate::transport::Transports;
use crate::vitals::Meters;
use crate::workspace::Workspace;
use crate::{RunError, StartError};

/// Longer than any process lives, and short enough for every platform's `Instant`.
const FOREVER: Duration = Duration::from_secs(86_400 * 365 * 20);

/// What all the tasks of one server hold.
pub(crate) struct Shared {
    pub(crate) runtime: Box<dyn Runtime>,
    pub(crate) state: RwLock<State>,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) reloader: Reloader,
    pub(crate) reload_handler: parking_lot::Mutex<Option<ReloadHandler>>,
    pub(crate) meters: Meters,
    pub(crate) jetstream: crate::jetstream::Handle,
    pub(crate) transports: Transports,
    pub(crate) failure: OnceLock<RunError>,
    /// The same moment on both clocks.
    epoch: (Instant, Time),
}

/// The router, and beside it the way to each of its connections.
pub(crate) struct State {
    pub(crate) server: ServerState,
    pub(crate) links: Links,
}

impl Shared {
    pub(crate) fn new(runtime: Box<dyn Runtime>, options: Options) -> Result<Self, StartError> {
        let epoch = (runtime.now(), crate::date::read(&*runtime));
        let seed = runtime.seed().map_err(StartError::Entropy)?;
        let state =
            State { server: ServerState::new(options, seed, epoch.1)?, links: Links::default() };
        Ok(Self {
            runtime,
            state: RwLock::new(state),
            tasks: Arc::default(),
            reloader: Reloader::default(),
            reload_handler: parking_lot::Mutex::default(),
            meters: Meters::new(epoch.1),
            jetstream: crate::jetstream::Handle::default(),
            transports: Transports::default(),
            failure: OnceLock::new(),
            epoch,
        })
    }

    pub(crate) fn start_date(&self) -> Time {
        self.epoch.1
    }

    /// The date that the system's clock shows, as of the last check.
    pub(crate) fn date(&self) -> Time {
        self.state.read().server.router.expected_date(self.now())
    }

    /// The monotonic time, which began as the date of the start.
    pub(crate) fn now(&self) -> Time {
        self.epoch.1 + self.runtime.now().saturating_duration_since(self.epoch.0)
    }

    pub(crate) fn sleep_until(&self, deadline: Time) -> BoxFuture<()> {
        self.runtime.sleep_until(self.epoch.0 + (deadline - self.epoch.1).min(FOREVER))
    }

    pub(crate) fn sleep(&self, span: Duration) -> BoxFuture<()> {
        self.sleep_until(self.now() + span)
    }

    /// The result of `work`, unless it takes longer than `limit`.
    pub(crate) async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let expired = async {
            self.sleep(limit).await;
            None
        };
        future::or(async { Some(work.await) }, expired).await
    }

    /// Runs a task that shutdown waits for. If the task panics, the server stops.
    pub(crate) fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let (running, shared) = (self.tasks.enter(), self.clone());
        // Boxed first, or the block below would hold it twice.
        let task = AssertUnwindSafe(Box::pin(task)).catch_unwind();
        self.runtime.spawn(Box::pin(async move {
            if let Err(panic) = task.await {
                shared.fail(RunError::from_panic(&*panic));
            }
            drop((shared, running));
        }));
    }

    /// Runs a task that shutdown cancels.
    pub(crate) fn spawn_until_shutdown(
        self: &Arc<Self>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let tasks = self.tasks.clone();
        self.spawn(async move { future::or(tasks.stopping(), task).await });
    }

    /// Runs a task that lame duck mode cancels, as does shutdown.
    pub(crate) fn spawn_until_lame_duck(
        self: &Arc<Self>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let tasks = self.tasks.clone();
        self.spawn_until_shutdown(
            async move { future::or(tasks.no_longer_admitting(), task).await },
        );
    }

    /// Runs `job` on a thread where it may block, and waits for its result, or for its panic.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (sender, receiver) = async_channel::bounded(1);
        self.runtime.spawn_blocking(Box::new(move || {
            // Sending fails only if the waiting task was cancelled.
            let _ = sender.try_send(catch_unwind(AssertUnwindSafe(job)));
        }));
        match receiver.recv().await {
            Ok(result) => result.unwrap_or_else(|panic| resume_unwind(panic)),
            // An executor that shuts down drops the jobs that it has not started, and then this task.
            Err(_) => future::pending().await,
        }
    }

    /// Tells every task to end, and closes the connections.
    pub(crate) fn stop(&self) {
        self.tasks.stop();
        self.write(|state, out, now| state.server.shutdown(out, now));
    }

    /// Stops the server for good. Going on could serve from a state that is half changed.
    fn fail(&self, error: RunError) {
        if self.failure.set(error.clone()).is_ok() {
            self.stop();
            log::error!(target: "natsd", "Shutting down: {error}");
        }
    }

    /// Looks at the options in force.
    pub(crate) fn with_options<T>(&self, look: impl FnOnce(&Options) -> T) -> T {
        look(self.state.read().server.router.options())
    }

    /// Calls the core with the router shared, and sends what it yields.
    pub(crate) fn read<T>(&self, call: impl FnOnce(&State, &mut Outbox, Time) -> T) -> T {
        Workspace::with(|workspace| {
            let now = self.now();
            let result = workspace.courier.shared(self, |state, out| call(state, out, now));
            workspace.courier.finish(now);
            result
        })
    }

    /// Calls the core with the router to itself, and sends what it yields.
    pub(crate) fn write<T>(&self, call: impl FnOnce(&mut State, &mut Outbox, Time) -> T) -> T {
        Workspace::with(|workspace| {
            let now = self.now();
            let result = workspace.courier.exclusive(self, |state, out| call(state, out, now));
            workspace.courier.finish(now);
            result
        })
    }
}
