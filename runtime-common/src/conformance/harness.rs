//! Runs parts of a check on the executor or on a thread, and waits for them with time limits that
//! do not depend on the runtime.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

use futures_lite::{FutureExt, future};

use super::pair::Origin;
use crate::run_error::panic_message;
use crate::runtime::{BoxFuture, Runtime};

/// The longest wait for one event.
pub(super) const LIMIT: Duration = Duration::from_secs(10);

/// The longest that one check may take.
pub(super) const CHECK_LIMIT: Duration = Duration::from_secs(60);

/// What a check works with.
pub(super) struct Harness {
    pub(super) runtime: Arc<dyn Runtime>,
    /// A folder that is empty when the check starts, and removed when it ends.
    pub(super) folder: PathBuf,
    /// Where the sockets come from, in a check that is run for each origin.
    pub(super) origin: Option<Origin>,
}

impl Harness {
    pub(super) fn new(runtime: &Arc<dyn Runtime>, folder: &Path, origin: Option<Origin>) -> Self {
        Self { runtime: runtime.clone(), folder: folder.into(), origin }
    }

    /// Spawns a task, on `thread` if there is one.
    pub(super) fn task(&self, thread: Option<usize>) -> Task {
        let (steps, queue) = async_channel::unbounded::<BoxFuture<()>>();
        let task = Box::pin(async move {
            while let Ok(step) = queue.recv().await {
                step.await;
            }
        });
        match thread {
            Some(thread) => self.runtime.spawn_on(thread, task),
            None => self.runtime.spawn(task),
        }
        Task(steps)
    }
}

/// A task on the executor that runs futures one after another, so that one task polls a socket
/// throughout a check.
pub(super) struct Task(async_channel::Sender<BoxFuture<()>>);

impl Task {
    /// Starts `step`, and returns after its first poll. Dropping the reply cancels the step.
    pub(super) fn start<T: Send + 'static>(
        &self,
        what: &'static str,
        step: impl Future<Output = T> + Send + 'static,
    ) -> io::Result<Reply<T>> {
        let (polled, first_poll) = Reply::channel(what);
        let (done, mut reply) = Reply::channel(what);
        let (keep, cancelled) = async_channel::bounded::<()>(1);
        let step = async move {
            // Boxed, so that the step and its handles are dropped before the reply is sent.
            let mut step = Box::pin(AssertUnwindSafe(step).catch_unwind());
            let mut polled = Some(polled);
            let outcome = future::poll_fn(move |cx| {
                let poll = step.as_mut().poll(cx);
                if let Some(polled) = polled.take() {
                    _ = polled.send(Ok(poll.is_pending()));
                }
                poll
            })
            .await;
            _ = done.send(outcome);
        };
        _ = self.0.try_send(Box::pin(step.or(async move { _ = cancelled.recv().await })));
        reply.was_pending = first_poll.wait()?;
        reply.keep_step = Some(keep);
        Ok(reply)
    }

    pub(super) fn run<T: Send + 'static>(
        &self,
        what: &'static str,
        step: impl Future<Output = T> + Send + 'static,
    ) -> io::Result<T> {
        self.start(what, step)?.wait()
    }
}

/// The result of work that runs elsewhere.
pub(super) struct Reply<T> {
    /// The work, as the subject of a sentence.
    what: &'static str,
    outcome: mpsc::Receiver<thread::Result<T>>,
    /// Whether the work is a step whose first poll returned `Pending`.
    pub(super) was_pending: bool,
    keep_step: Option<async_channel::Sender<()>>,
}

impl<T> Reply<T> {
    pub(super) fn channel(what: &'static str) -> (mpsc::Sender<thread::Result<T>>, Self) {
        let (sender, outcome) = mpsc::channel();
        (sender, Self { what, outcome, was_pending: false, keep_step: None })
    }

    pub(super) fn wait(self) -> io::Result<T> {
        self.wait_at_most(LIMIT)
    }

    pub(super) fn wait_at_most(self, limit: Duration) -> io::Result<T> {
        let problem = match self.outcome.recv_timeout(limit) {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(panic)) => {
                format!("panicked: {}", panic_message(&*panic))
            }
            Err(RecvTimeoutError::Timeout) => format!("did not finish within {limit:?}"),
            Err(RecvTimeoutError::Disconnected) => "was dropped before it finished".into(),
        };
        Err(io::Error::other(format!("{} {problem}", self.what)))
    }
}

/// Runs `work` on a new thread, which is not one of the executor's.
pub(super) fn on_thread<T: Send + 'static>(
    what: &'static str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Reply<T>> {
    let (done, reply) = Reply::channel(what);
    let thread = thread::Builder::new().name("conformance".into());
    thread.spawn(move || _ = done.send(catch_unwind(AssertUnwindSafe(work))))?;
    Ok(reply)
}

/// Repeats `condition` until it holds. `what` names the event that is awaited.
pub(super) fn eventually(
    what: &str,
    mut condition: impl FnMut() -> io::Result<bool>,
) -> io::Result<()> {
    let start = Instant::now();
    while !condition()? {
        ensure!(start.elapsed() < LIMIT, "waited {LIMIT:?} in vain for {what}");
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Puts `subject` before the text of an error.
pub(super) fn context(subject: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{subject}: {error}"))
}

/// A waker for one future among several in a task.
#[derive(Default)]
pub(super) struct OwnWaker {
    is_asleep: AtomicBool,
    task: OnceLock<Waker>,
}

impl OwnWaker {
    /// Runs `work`, and polls it again only after a wake-up through this waker.
    pub(super) async fn run<T>(self: Arc<Self>, work: impl Future<Output = T>) -> T {
        let (mut work, waker) = (pin!(work), Waker::from(self.clone()));
        future::poll_fn(|cx| {
            self.task.get_or_init(|| cx.waker().clone());
            match self.is_asleep.swap(true, SeqCst) {
                true => Poll::Pending,
                false => work.as_mut().poll(&mut Context::from_waker(&waker)),
            }
        })
        .await
    }
}

impl Wake for OwnWaker {
    fn wake(self: Arc<Self>) {
        self.is_asleep.store(false, SeqCst);
        self.task.get().into_iter().for_each(Waker::wake_by_ref);
    }
}
