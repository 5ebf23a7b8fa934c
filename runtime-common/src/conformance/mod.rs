//! Checks that an implementation of [`Runtime`] keeps the contract in `docs/porting.md`.
//!
//! ```no_run
//! # fn test(my_runtime: impl nats_runtime_common::Runtime) {
//! nats_runtime_common::conformance::check(my_runtime).unwrap();
//! # }
//! ```
//!
//! The checks take a few seconds. They try each method, and then run servers on the runtime, with
//! the features that this crate is built with. They use loopback sockets and a temporary folder,
//! and need a runtime with the real network and a running clock.

/// Fails a check with a description of what happened, unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($observed:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(std::io::Error::other(format!($($observed)+)));
        }
    };
}

mod client;
mod flush;
mod harness;
mod host;
mod listeners;
mod pair;
mod reads;
mod servers;
mod tasks;
mod time;
mod writes;

use std::io::{self, Write};
use std::sync::Arc;
use std::{fmt, thread};

use self::harness::{CHECK_LIMIT, Harness, on_thread};
use self::pair::Origin;
use crate::Runtime;

/// Runs the checks, and returns the first failure.
///
/// Blocks the calling thread, so the executor must run on other threads. If it needs this one, use
/// [`check_async`]. A check fails if it waits 10 s for one event, or takes 60 s in all, by the
/// operating system's clock.
pub fn check(runtime: impl Runtime) -> Result<(), Failure> {
    let runtime: Arc<dyn Runtime> = Arc::new(runtime);
    let outcome = run_all(&runtime);
    // Dropping an executor may wait for a thread that is stuck.
    _ = on_thread("dropping the runtime", move || drop(runtime)).and_then(|reply| reply.wait());
    outcome
}

/// Like [`check`], as a future that any executor can await, also the one that is being checked.
///
/// If the adapter blocks the awaiting thread for good, the future cannot return. The failure is
/// then written to standard error.
pub async fn check_async(runtime: impl Runtime) -> Result<(), Failure> {
    let (sender, receiver) = async_channel::bounded(1);
    thread::spawn(move || {
        let outcome = check(runtime);
        _ = sender.try_send(outcome.clone());
        if let Err(failure) = outcome
            && harness::eventually("the caller", || Ok(sender.is_closed())).is_err()
        {
            // The test harness would hold back the output of `eprintln!` until the test ends.
            _ = writeln!(io::stderr(), "{failure}");
        }
    });
    receiver.recv().await.expect("`check` catches the panics of the checks")
}

/// A rule of the contract that a runtime broke. `Debug` prints the text of `Display`, so that
/// `unwrap` is readable.
#[derive(Clone, thiserror::Error)]
#[error(
    "the check `{check}` failed\n  rule:     {rule}\n  observed: {observed}\n  advice:   {advice}"
)]
#[non_exhaustive]
pub struct Failure {
    /// The name of the check, as listed in `docs/porting.md`.
    pub check: &'static str,
    /// What the contract requires.
    pub rule: &'static str,
    /// What happened instead.
    pub observed: String,
    /// What to change in the adapter.
    pub advice: &'static str,
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

struct Check {
    name: &'static str,
    rule: &'static str,
    advice: &'static str,
    run: fn(&Harness) -> io::Result<()>,
}

/// Each check relies only on rules that earlier ones have checked, so the first failure names the
/// cause.
fn run_all(runtime: &Arc<dyn Runtime>) -> Result<(), Failure> {
    let once = &[None][..];
    let each_origin = &Origin::ALL.iter().copied().map(Some).collect::<Vec<_>>()[..];
    let groups = [
        (tasks::CHECKS, once),
        (time::CHECKS, once),
        (host::CHECKS, once),
        (listeners::CHECKS, once),
        (reads::CHECKS, each_origin),
        (flush::CHECKS, each_origin),
        (writes::CHECKS, each_origin),
        (servers::CHECKS, once),
    ];
    for (checks, origins) in groups {
        for check in checks {
            run(check, runtime, origins).map_err(|error| Failure {
                check: check.name,
                rule: check.rule,
                observed: error.to_string(),
                advice: check.advice,
            })?;
        }
    }
    Ok(())
}

/// Runs a check for all `origins` at once, each on a thread that is abandoned if it gets stuck.
fn run(check: &Check, runtime: &Arc<dyn Runtime>, origins: &[Option<Origin>]) -> io::Result<()> {
    let folder = tempfile::tempdir()?;
    let start = |origin: &Option<Origin>| {
        let (run, harness) = (check.run, Harness::new(runtime, folder.path(), *origin));
        on_thread("the check", move || match harness.origin {
            Some(origin) if !origin.is_supported(&harness) => Ok(()),
            Some(origin) => run(&harness).map_err(harness::context(origin.description())),
            None => run(&harness),
        })
    };
    let replies = origins.iter().map(start).collect::<io::Result<Vec<_>>>()?;
    replies.into_iter().try_for_each(|reply| reply.wait_at_most(CHECK_LIMIT)?)
}
