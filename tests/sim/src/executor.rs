//! Runs tasks on one thread, in an order that the seed picks.

use std::sync::Arc;

use async_task::{Runnable, Task};
use fastrand::Rng;
use parking_lot::Mutex;

/// The queue of ready tasks. Waking locks only this queue, so it is safe while any other lock is
/// held.
#[derive(Debug, Clone, Default)]
pub(crate) struct Executor(Arc<Mutex<Vec<Runnable>>>);

impl Executor {
    /// Spawns a task, which is cancelled when its handle is dropped.
    pub(crate) fn spawn<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> Task<T> {
        let ready = self.0.clone();
        let (runnable, task) = async_task::spawn_local(work, move |it| ready.lock().push(it));
        runnable.schedule();
        task
    }

    /// Polls one ready task. Returns `false` if no task is ready.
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
