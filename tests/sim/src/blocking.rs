//! Runs blocking code as a coroutine, so that it can wait for virtual time while other tasks run.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::mem;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

use crate::clock::Clock;
use crate::process::ProcessId;

/// The stack size of a thread that `std` starts.
const STACK_SIZE: usize = 2 << 20;

type Job = Coroutine<(), Duration, ()>;

/// A job's process, and a serial number.
type JobId = (ProcessId, u64);

/// The jobs of the run on this thread.
#[derive(Default)]
struct Jobs {
    suspended: BTreeMap<JobId, Job>,
    started: u64,
    spare_stacks: Vec<DefaultStack>,
}

/// Jobs are left only if the run has panicked. They are leaked, because unwinding them would run the
/// server's panic handlers.
impl Drop for Jobs {
    fn drop(&mut self) {
        mem::forget(mem::take(&mut self.suspended));
    }
}

thread_local! {
    static JOBS: RefCell<Jobs> = RefCell::default();
    /// The yielder of the job that is running. `None` while no job is.
    static RUNNING: Cell<Option<NonNull<Yielder<(), Duration>>>> = const { Cell::new(None) };
}

/// Runs `work`, which may call [`block_for`].
pub(crate) async fn run<T: 'static>(
    clock: Clock,
    process: ProcessId,
    work: impl FnOnce() -> T + 'static,
) -> T {
    let result = Rc::new(Cell::new(None));
    let slot = result.clone();
    let id = add(process, Box::new(move || slot.set(Some(work()))));
    while let Some(span) = resume(id) {
        clock.sleep_until(clock.now() + span).await;
    }
    result.take().expect("a job that has ended has a result")
}

/// Blocks the running job for `span`. Outside a job no time can pass, so this returns at once.
pub(crate) fn block_for(span: Duration) {
    if let Some(yielder) = RUNNING.take() {
        // SAFETY: `RUNNING` is cleared whenever a job suspends or ends. So the yielder is that of
        // the coroutine which is making this call, and lives as long as that coroutine.
        unsafe { yielder.as_ref() }.suspend(span);
        RUNNING.set(Some(yielder));
    }
}

/// Runs the rest of the jobs of the processes that `have_ended`, in no time. This must come before
/// their tasks are dropped, since a destructor may wait for a lock that a job holds.
pub(crate) fn finish(have_ended: impl Fn(ProcessId) -> bool) {
    let ids: Vec<_> = JOBS.with_borrow(|jobs| jobs.suspended.keys().copied().collect());
    for id in ids.into_iter().filter(|&(process, _)| have_ended(process)) {
        while resume(id).is_some() {}
    }
}

fn add(process: ProcessId, work: Box<dyn FnOnce()>) -> JobId {
    JOBS.with_borrow_mut(|jobs| {
        let stack = jobs.spare_stacks.pop().map_or_else(|| DefaultStack::new(STACK_SIZE), Ok);
        let job = Job::with_stack(stack.expect("there is memory for a stack"), |yielder, ()| {
            RUNNING.set(Some(NonNull::from(yielder)));
            let _clear = ClearRunning;
            work();
        });
        jobs.started += 1;
        jobs.suspended.insert((process, jobs.started), job);
        (process, jobs.started)
    })
}

/// Runs a job until it blocks, and returns for how long. Returns `None` once the job has ended.
fn resume(id: JobId) -> Option<Duration> {
    let mut job = JOBS.with_borrow_mut(|jobs| jobs.suspended.remove(&id))?;
    let outcome = job.resume(());
    JOBS.with_borrow_mut(|jobs| match outcome {
        CoroutineResult::Yield(span) => {
            jobs.suspended.insert(id, job);
            Some(span)
        }
        CoroutineResult::Return(()) => {
            jobs.spare_stacks.push(job.into_stack());
            None
        }
    })
}

struct ClearRunning;

impl Drop for ClearRunning {
    fn drop(&mut self) {
        RUNNING.set(None);
    }
}
