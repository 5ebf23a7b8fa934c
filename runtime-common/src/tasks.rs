use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use event_listener::Event;

/// Counts a server's tasks, tells them to stop, and tells when they have.
#[derive(Debug, Default)]
pub(crate) struct Tasks {
    running: AtomicUsize,
    lame_duck: AtomicBool,
    stopping: AtomicBool,
    changed: Event,
}

/// Held by a task for as long as shutdown should wait for it.
#[derive(Debug)]
pub(crate) struct Running(Arc<Tasks>);

impl Tasks {
    pub(crate) fn enter(self: &Arc<Self>) -> Running {
        self.running.fetch_add(1, SeqCst);
        Running(self.clone())
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, SeqCst);
        self.changed.notify(usize::MAX);
    }

    pub(crate) fn stop_admitting(&self) {
        self.lame_duck.store(true, SeqCst);
        self.changed.notify(usize::MAX);
    }

    pub(crate) async fn no_longer_admitting(&self) {
        self.until(|| self.lame_duck.load(SeqCst)).await;
    }

    pub(crate) async fn stopping(&self) {
        self.until(|| self.stopping.load(SeqCst)).await;
    }

    pub(crate) async fn finished(&self) {
        self.until(|| self.running.load(SeqCst) == 0).await;
    }

    async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.listen();
            if holds() {
                return;
            }
            changed.await;
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.0.running.fetch_sub(1, SeqCst) == 1 {
            self.0.changed.notify(usize::MAX);
        }
    }
}
