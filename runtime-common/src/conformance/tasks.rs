//! Checks of tasks and blocking jobs.

use std::cell::Cell;
use std::io;
use std::sync::mpsc;

use super::Check;
use super::harness::{Harness, Reply};
use crate::runtime::Runtime;

pub(super) const CHECKS: &[Check] = &[
    Check {
        name: "spawn",
        rule: "`spawn` may be called from any thread, returns without polling the task, and runs \
               it to completion.",
        advice: "Queue the task through a handle that works on every thread, wake the executor, \
                 and detach the task. If the executor needs the thread that called `check`, await \
                 `check_async` instead.",
        run: spawn,
    },
    Check {
        name: "wake",
        rule: "Any thread may wake a task.",
        advice: "Make the waker interrupt the executor's wait for IO, also from another thread.",
        run: wake,
    },
    Check {
        name: "spawn_blocking",
        rule: "`spawn_blocking` may be called from any thread, also from another job. It returns \
               without running the job, and tasks run while the job blocks.",
        advice: "Queue the job for a pool of threads that run no tasks, through a handle that \
                 works on every thread.",
        run: spawn_blocking,
    },
];

thread_local! {
    /// Whether this thread is inside a call to `spawn` or `spawn_blocking`.
    static IS_SPAWNING: Cell<bool> = const { Cell::new(false) };
}

/// Starts `work` as a task or as a job.
type Spawner = fn(&dyn Runtime, Box<dyn FnOnce() + Send>);

const AS_TASK: Spawner = |runtime, work| runtime.spawn(Box::pin(async move { work() }));
const AS_JOB: Spawner = |runtime, work| runtime.spawn_blocking(work);

/// Uses `inner` from this thread, or from within work that `outer` has started.
fn spawn_from(
    harness: &Harness,
    outer: Option<Spawner>,
    inner: Spawner,
    what: &'static str,
) -> io::Result<()> {
    let (done, reply) = Reply::channel(what);
    let runtime = harness.runtime.clone();
    let call = move || {
        IS_SPAWNING.set(true);
        inner(&*runtime, Box::new(move || _ = done.send(Ok(IS_SPAWNING.get()))));
        IS_SPAWNING.set(false);
    };
    match outer {
        Some(outer) => outer(&*harness.runtime, Box::new(call)),
        None => call(),
    }
    ensure!(!reply.wait()?, "{what} ran inside the call, where the caller may hold a lock");
    Ok(())
}

fn spawn(harness: &Harness) -> io::Result<()> {
    spawn_from(harness, None, AS_TASK, "a task spawned from outside the executor")?;
    spawn_from(harness, Some(AS_TASK), AS_TASK, "a task spawned by a task")
}

fn wake(harness: &Harness) -> io::Result<()> {
    let task = harness.task(None);
    for _ in 0..20 {
        let (sender, receiver) = async_channel::bounded::<()>(1);
        let woken = task.start("a task woken by another thread", async move {
            _ = receiver.recv().await;
        })?;
        drop(sender);
        woken.wait()?;
    }
    Ok(())
}

fn spawn_blocking(harness: &Harness) -> io::Result<()> {
    spawn_from(harness, None, AS_JOB, "a job spawned from outside the executor")?;
    spawn_from(harness, Some(AS_TASK), AS_JOB, "a job spawned by a task")?;
    spawn_from(harness, Some(AS_JOB), AS_JOB, "a job spawned by a job")?;
    spawn_from(harness, Some(AS_JOB), AS_TASK, "a task spawned by a job")?;
    // Enough jobs to block every thread of an executor that runs jobs as tasks. Each job blocks
    // until its sender is dropped.
    let (started, first) = Reply::channel("the start of a job");
    let mut senders = Vec::new();
    for _ in 0..more_than_threads() {
        let ((sender, receiver), started) = (mpsc::channel::<()>(), started.clone());
        senders.push(sender);
        harness.runtime.spawn_blocking(Box::new(move || {
            _ = started.send(Ok(()));
            _ = receiver.recv();
        }));
    }
    first.wait()?;
    spawn_from(harness, Some(AS_TASK), AS_TASK, "a task spawned while jobs block")
}

/// A number of tasks that occupies all threads of an executor of any usual size.
pub(super) fn more_than_threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from) + 8
}
