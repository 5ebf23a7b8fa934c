//! The state that a server's tasks share, with helpers for locking, time and spawning.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use event_listener::Event;
use futures_lite::{FutureExt, future};
use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::{Outbox, ServerState, Signals, set_thread_yield};
use parking_lot::RwLock;

use crate::accept::Listeners;
use crate::backlogs::Backlogs;
use crate::connection_handle::ConnectionTable;
use crate::reload::Reloader;
use crate::runtime::{BoxFuture, ProcessLimits, Runtime};
use crate::runtime_stats::DriverCounters;
use crate::start_checks::StartChecks;
use crate::system::ReloadHandler;
use crate::tasks::Tasks;
use crate::thread_buffers::ThreadBuffers;
use crate::transport::Transports;
use crate::{RunError, StartError};

/// The longest sleep: longer than any process runs, and within the range of `Instant` on every
/// platform.
pub(crate) const MAX_SLEEP: Duration = Duration::from_secs(86_400 * 365 * 20);

/// The state that all tasks of one server share.
pub(crate) struct Shared {
    pub(crate) runtime: Box<dyn Runtime>,
    pub(crate) limits: ProcessLimits,
    pub(crate) log_target: String,
    pub(crate) state: RwLock<LockedState>,
    pub(crate) backlogs: Arc<Backlogs>,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) listeners: Listeners,
    /// Notified when the server may have become ready.
    pub(crate) readiness_changed: Event,
    pub(crate) start_checks: StartChecks,
    pub(crate) reloader: Reloader,
    pub(crate) reload_handler: parking_lot::Mutex<Option<ReloadHandler>>,
    pub(crate) counters: DriverCounters,
    pub(crate) jetstream: crate::jetstream::JetStreamHandle,
    pub(crate) transports: Transports,
    pub(crate) http_lookups: crate::http_client::Lookups,
    pub(crate) failure: OnceLock<RunError>,
    /// The start time, as an `Instant` and as the corresponding [`Time`].
    epoch: (Instant, Time),
}

/// The state behind the read-write lock: the core's state, and the handle of each connection.
pub(crate) struct LockedState {
    pub(crate) server: ServerState,
    pub(crate) connections: ConnectionTable,
}

impl Shared {
    pub(crate) fn new(runtime: Box<dyn Runtime>, options: Options) -> Result<Self, StartError> {
        set_thread_yield(std::thread::yield_now);
        let epoch = (runtime.now(), crate::date::read(&*runtime));
        let seed = runtime.seed().map_err(StartError::Entropy)?;
        let limits = runtime.process_limits();
        let backlogs = Arc::new(Backlogs::new(&options, limits.memory));
        let state = LockedState {
            server: ServerState::new(options, seed, epoch.1)?,
            connections: ConnectionTable::default(),
        };
        let log_target = match state.server.router.options().named_log_target {
            true => format!("natsd::{}", state.server.info().server_name),
            false => "natsd".into(),
        };
        let counters = DriverCounters::new(runtime.process_usage(), epoch.1);
        Ok(Self {
            runtime,
            limits,
            log_target,
            state: RwLock::new(state),
            backlogs,
            tasks: Arc::default(),
            listeners: Listeners::default(),
            readiness_changed: Event::new(),
            start_checks: StartChecks::default(),
            reloader: Reloader::default(),
            reload_handler: parking_lot::Mutex::default(),
            counters,
            jetstream: crate::jetstream::JetStreamHandle::default(),
            transports: Transports::default(),
            http_lookups: crate::http_client::Lookups::default(),
            failure: OnceLock::new(),
            epoch,
        })
    }

    pub(crate) fn start_date(&self) -> Time {
        self.epoch.1
    }

    /// The system clock's date, as of the last check.
    pub(crate) fn date(&self) -> Time {
        self.state.read().server.router.expected_date(self.now())
    }

    /// The monotonic time, which starts at the date when the server started.
    pub(crate) fn now(&self) -> Time {
        self.epoch.1 + self.runtime.now().saturating_duration_since(self.epoch.0)
    }

    pub(crate) fn sleep_until(&self, deadline: Time) -> BoxFuture<()> {
        self.runtime.sleep_until(self.epoch.0 + (deadline - self.epoch.1).min(MAX_SLEEP))
    }

    pub(crate) fn sleep(&self, span: Duration) -> BoxFuture<()> {
        self.sleep_until(self.now() + span)
    }

    /// Lets the other tasks of this thread run, and those whose sockets have become ready.
    pub(crate) async fn yield_now(&self) {
        let mut has_yielded = false;
        future::poll_fn(|cx| {
            if std::mem::replace(&mut has_yielded, true) {
                return Poll::Ready(());
            }
            self.runtime.reschedule(cx);
            Poll::Pending
        })
        .await;
    }

    /// Returns the result of `work`, or `None` if it takes longer than `limit`.
    pub(crate) async fn timeout<T>(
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
        self.spawn_on(None, task);
    }

    /// Like [`spawn`](Self::spawn), on the thread of a socket if that has one.
    pub(crate) fn spawn_on(
        self: &Arc<Self>,
        thread: Option<usize>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let (guard, shared) = (self.tasks.enter(), self.clone());
        // Boxed first, or the async block below would store the future twice.
        let mut task = AssertUnwindSafe(Box::pin(task)).catch_unwind();
        let task = Box::pin(async move {
            let ended = future::poll_fn(|cx| shared.tasks.poll_unless_cancelled(&mut task, cx));
            if let Some(Err(panic)) = ended.await {
                shared.fail(RunError::from_panic(&*panic));
            }
            drop((task, shared, guard));
        });
        match thread {
            Some(thread) => self.runtime.spawn_on(thread, task),
            None => self.runtime.spawn(task),
        }
    }

    /// Runs a task that shutdown cancels.
    pub(crate) fn spawn_until_shutdown(
        self: &Arc<Self>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let tasks = self.tasks.clone();
        self.spawn(async move { future::or(tasks.stopping(), task).await });
    }

    /// Runs a task that is cancelled by lame duck mode or shutdown.
    pub(crate) fn spawn_until_lame_duck(
        self: &Arc<Self>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let tasks = self.tasks.clone();
        self.spawn_until_shutdown(async move { future::or(tasks.lame_duck_entered(), task).await });
    }

    /// Runs `job` on a blocking thread, and waits for its result. A panic in `job` is resumed in
    /// the caller.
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
            // The executor is shutting down. It has dropped the job unstarted, and will drop this
            // task next.
            Err(_) => future::pending().await,
        }
    }

    /// Signals every task to stop, and closes the listeners and the connections.
    pub(crate) fn stop(&self) {
        self.listeners.close();
        self.tasks.stop();
        self.write(|state, out, now| state.server.shutdown(out, now));
    }

    /// Ends every task where it is, with nothing more written to the store or to a connection.
    pub(crate) fn crash(&self) {
        // First, or the cancelled task of JetStream would close the store cleanly.
        self.jetstream.abandon_store();
        self.tasks.cancel();
        let disconnected = self.state.write().connections.disconnect_all();
        disconnected.iter().for_each(|handle| handle.signal(Signals::COMMAND));
        self.stop();
    }

    /// Stops the server after a fatal error, since its state may be inconsistent.
    pub(crate) fn fail(&self, error: RunError) {
        if self.failure.set(error.clone()).is_ok() {
            self.stop();
            log::error!(target: &self.log_target, "Shutting down: {error}");
        }
    }

    /// Calls `read` with the current options.
    pub(crate) fn with_options<T>(&self, read: impl FnOnce(&Options) -> T) -> T {
        read(self.state.read().server.router.options())
    }

    /// Calls the core under the read lock, and flushes its output.
    pub(crate) fn read<T>(&self, call: impl FnOnce(&LockedState, &mut Outbox, Time) -> T) -> T {
        ThreadBuffers::with(|buffers| {
            let now = self.now();
            let result = buffers.flusher.with_read_lock(self, |state, out| call(state, out, now));
            buffers.flusher.flush(self, now);
            result
        })
    }

    /// Calls the core under the write lock, and flushes its output.
    pub(crate) fn write<T>(
        &self,
        call: impl FnOnce(&mut LockedState, &mut Outbox, Time) -> T,
    ) -> T {
        ThreadBuffers::with(|buffers| {
            let now = self.now();
            let result = buffers.flusher.with_write_lock(self, |state, out| call(state, out, now));
            buffers.flusher.flush(self, now);
            result
        })
    }
}
