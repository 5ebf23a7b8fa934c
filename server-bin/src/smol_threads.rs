//! The threads of the smol executor.
//!
//! With several threads, smol wakes a second one for every task, which doubles what a lone message
//! costs. So one thread works alone, and calls the others in when tasks queue up.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use smol::{Executor, Timer, channel, future};

/// How long all threads work before one tries alone again.
const SHIFT: Duration = Duration::from_millis(50);

/// How long a busy thread may go without a look at the sockets.
const STRETCH: Duration = Duration::from_micros(100);

/// An executor with a thread for each core. They last as long as the process.
pub(crate) fn start() -> io::Result<Arc<Executor<'static>>> {
    let executor = Arc::new(Executor::new());
    let mut helpers = Vec::new();
    for _ in 1..thread::available_parallelism().map_or(1, usize::from) {
        let ((call, calls), executor) = (channel::bounded(1), executor.clone());
        helpers.push(call);
        spawn(move || {
            while calls.recv_blocking().is_ok() {
                smol::block_on(work_a_shift(&executor));
            }
        })?;
    }
    let led = executor.clone();
    spawn(move || smol::block_on(lead(&led, &helpers)))?;
    Ok(executor)
}

async fn lead(executor: &Executor<'static>, helpers: &[channel::Sender<()>]) {
    loop {
        executor.tick().await;
        if executor.try_tick() {
            for helper in helpers {
                // It fails if that one has been called already.
                let _ = helper.try_send(());
            }
            work_a_shift(executor).await;
        }
    }
}

/// Unlike `Executor::run`, which looks at the sockets only after 200 tasks, however long they are.
async fn work_a_shift(executor: &Executor<'static>) {
    let work = async {
        loop {
            let start = Instant::now();
            while start.elapsed() < STRETCH {
                executor.tick().await;
            }
            future::yield_now().await;
        }
    };
    future::or(Timer::after(SHIFT), work).await;
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("smol".into()).spawn(work).map(drop)
}
