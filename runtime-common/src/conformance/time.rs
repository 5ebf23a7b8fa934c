//! Checks of timers, clocks and entropy.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::Check;
use super::harness::{Harness, OwnWaker, context, eventually, on_thread};
use crate::shared::MAX_SLEEP;

pub(super) const CHECKS: &[Check] = &[
    Check {
        name: "sleep_until",
        rule: "A timer is ready once `now` has reached its deadline, and no earlier. The deadline \
               may be in the past, or 20 years ahead.",
        advice: "Return the clock of the executor's timers from `now`, and round deadlines up.",
        run: sleep_until,
    },
    Check {
        name: "timer_threads",
        rule: "A timer may be created on one thread, and polled or dropped on another, also \
               outside the executor.",
        advice: "If the executor's timers belong to a thread, run each in a task of its own, and \
                 return a future that waits for that task.",
        run: timer_threads,
    },
    Check {
        name: "timer_drop",
        rule: "Dropping a timer cancels it.",
        advice: "Remove the timer and drop its waker when its future is dropped, or each closed \
                 connection holds memory until its last deadline.",
        run: timer_drop,
    },
    Check {
        name: "seed",
        rule: "`seed` returns secret random bytes, which are new on each call.",
        advice: "Keep the default `seed`. Servers with equal seeds have equal ids and nonces.",
        run: seed,
    },
];

const SHORT: Duration = Duration::from_micros(10_500);

fn sleep_until(harness: &Harness) -> io::Result<()> {
    let task = harness.task(None);
    for span in [Duration::ZERO, Duration::from_micros(300), SHORT, 3 * SHORT] {
        let runtime = harness.runtime.clone();
        let early_by = task.run("a sleep of at most 32 ms", async move {
            let deadline = runtime.now() + span;
            // The later timer is set first, and must not delay the earlier one.
            future::or(runtime.sleep_until(deadline + MAX_SLEEP), runtime.sleep_until(deadline))
                .await;
            deadline.saturating_duration_since(runtime.now())
        })?;
        ensure!(early_by.is_zero(), "a timer was ready {early_by:?} before its deadline by `now`");
    }
    let runtime = harness.runtime.clone();
    task.run("a sleep until a time in the past", async move {
        let past = runtime.now();
        runtime.sleep_until(past + SHORT).await;
        runtime.sleep_until(past).await;
    })
}

fn timer_threads(harness: &Harness) -> io::Result<()> {
    let task = harness.task(None);
    let runtime = harness.runtime.clone();
    let sleep = move || runtime.sleep_until(runtime.now() + SHORT);
    task.run("a timer that was created outside the executor", sleep())?;
    let (polled, unpolled) = task.run("creating timers", async move { (sleep(), sleep()) })?;
    on_thread("a timer that was polled outside the executor", move || {
        drop(unpolled);
        future::block_on(polled);
    })?
    .wait()
}

fn timer_drop(harness: &Harness) -> io::Result<()> {
    let (task, waker) = (harness.task(None), Arc::new(OwnWaker::default()));
    let runtime = &harness.runtime;
    let sleep = |span| runtime.sleep_until(runtime.now() + span);
    let long = waker.clone().run(sleep(Duration::from_secs(3600)));
    task.run("a short sleep beside a long one", future::or(long, sleep(SHORT)))?;
    eventually("the waker of a dropped timer to be dropped", || {
        // An executor may remove cancelled timers only when it next looks at its timers.
        task.run("a short sleep", sleep(SHORT))?;
        Ok(Arc::strong_count(&waker) == 1)
    })
}

fn seed(harness: &Harness) -> io::Result<()> {
    let seed = || harness.runtime.seed().map_err(context("`seed`"));
    ensure!(seed()? != seed()?, "two calls returned the same bytes");
    Ok(())
}
