//! Runs tasks on one thread, in an order that the seed picks.

use std::sync::Arc;

use async_task::{Runnable, Task};
use fastrand::Rng;
use parking_lot::Mutex;

/// The tasks that are ready. Waking takes no other lock, so it is safe under any.
#[derive(Debug, Clone, Default)]
pub(crate) struct Executor(Arc<Mutex<Vec<Runnable>>>);

impl Executor {
    /// Starts a task, which lasts until its handle is dropped.
    pub(crate) fn spawn<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> Task<T> {
        let ready = self.0.clone();
        let (runnable, task) = async_task::spawn_local(work, move |it| ready.lock().push(it));
        runnable.schedule();
        task
    }

    /// Polls one ready task, and tells whether there was one.
    pub(crate) fn step(&self, rng: &mut Rng) -> bool {
        let mut ready = self.0.lock();
        let Some(chosen) = rng.choice(0..ready.len()) else {
            return false;
        };
        let runnable = ready.swap_remove(chosen);
        drop(ready);
        runnable.run();
        true
    }
}
