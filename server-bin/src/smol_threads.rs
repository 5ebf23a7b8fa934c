//! The threads of the smol executor.
//!
//! With several threads, smol wakes a second thread for every task, which doubles the cost of a
//! single message. So one primary thread runs the tasks, and wakes the helper threads only when
//! tasks queue up.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use smol::{Executor, Timer, channel, future};

/// How long all threads run tasks before the primary thread runs alone again.
const PARALLEL_PERIOD: Duration = Duration::from_millis(50);

/// How long a busy thread may run tasks without polling the sockets.
const IO_POLL_INTERVAL: Duration = Duration::from_micros(100);

/// Starts an executor with one thread per core. The threads run until the process exits.
pub(crate) fn start() -> io::Result<Arc<Executor<'static>>> {
    let executor = Arc::new(Executor::new());
    let mut helpers = Vec::new();
    for _ in 1..thread::available_parallelism().map_or(1, usize::from) {
        let ((wake_sender, wake_receiver), executor) = (channel::bounded(1), executor.clone());
        helpers.push(wake_sender);
        spawn(move || {
            while wake_receiver.recv_blocking().is_ok() {
                smol::block_on(run_parallel_period(&executor));
            }
        })?;
    }
    let primary_executor = executor.clone();
    spawn(move || smol::block_on(run_primary(&primary_executor, &helpers)))?;
    Ok(executor)
}

async fn run_primary(executor: &Executor<'static>, helpers: &[channel::Sender<()>]) {
    loop {
        executor.tick().await;
        if executor.try_tick() {
            for helper in helpers {
                // The send fails if this helper already has a wake-up pending.
                let _ = helper.try_send(());
            }
            run_parallel_period(executor).await;
        }
    }
}

/// Runs tasks for [`PARALLEL_PERIOD`]. `Executor::run` is not used, because it polls the sockets
/// only every 200 tasks, however long those take.
async fn run_parallel_period(executor: &Executor<'static>) {
    let work = async {
        loop {
            let start = Instant::now();
            while start.elapsed() < IO_POLL_INTERVAL {
                executor.tick().await;
            }
            future::yield_now().await;
        }
    };
    future::or(Timer::after(PARALLEL_PERIOD), work).await;
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("smol".into()).spawn(work).map(drop)
}
