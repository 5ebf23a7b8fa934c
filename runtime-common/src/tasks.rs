use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll};

use event_listener::Event;

/// Counts a server's running tasks, and signals lame duck mode, shutdown and the end of the last
/// task.
#[derive(Debug, Default)]
pub(crate) struct Tasks {
    running: AtomicUsize,
    lame_duck: AtomicBool,
    stopping: AtomicBool,
    cancelled: AtomicBool,
    changed: Event,
}

/// Shutdown waits until every guard has been dropped.
#[derive(Debug)]
pub(crate) struct TaskGuard(Arc<Tasks>);

impl Tasks {
    pub(crate) fn enter(self: &Arc<Self>) -> TaskGuard {
        self.running.fetch_add(1, SeqCst);
        TaskGuard(self.clone())
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, SeqCst);
        self.changed.notify(usize::MAX);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Makes every task end when it is next woken, wherever it is.
    pub(crate) fn cancel(&self) {
        self.cancelled.store(true, SeqCst);
    }

    /// Polls `task`, and returns `None` if the tasks are cancelled before it ends.
    pub(crate) fn poll_unless_cancelled<F: Future + Unpin>(
        &self,
        task: &mut F,
        cx: &mut Context<'_>,
    ) -> Poll<Option<F::Output>> {
        if self.cancelled.load(SeqCst) {
            return Poll::Ready(None);
        }
        match Pin::new(task).poll(cx) {
            // The task may have registered its waker too late for the wake-up of a cancellation.
            Poll::Pending if self.cancelled.load(SeqCst) => Poll::Ready(None),
            polled => polled.map(Some),
        }
    }

    pub(crate) fn enter_lame_duck(&self) {
        self.lame_duck.store(true, SeqCst);
        self.changed.notify(usize::MAX);
    }

    pub(crate) fn is_lame_duck(&self) -> bool {
        self.lame_duck.load(SeqCst)
    }

    pub(crate) async fn lame_duck_entered(&self) {
        self.until(|| self.is_lame_duck()).await;
    }

    pub(crate) async fn stopping(&self) {
        self.until(|| self.is_stopping()).await;
    }

    pub(crate) async fn finished(&self) {
        self.until(|| self.running.load(SeqCst) == 0).await;
    }

    async fn until(&self, condition: impl Fn() -> bool) {
        loop {
            let changed = self.changed.listen();
            if condition() {
                return;
            }
            changed.await;
        }
    }
}

impl Drop for TaskGuard {
    fn drop(&mut self) {
        if self.0.running.fetch_sub(1, SeqCst) == 1 {
            self.0.changed.notify(usize::MAX);
        }
    }
}
