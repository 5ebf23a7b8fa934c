//! Prints the log of a run with virtual times, if `SIM_LOG` names a level.
//!
//! The servers log at `info` and above, a scenario at `debug`, and the disks at `trace`.

use std::cell::RefCell;
use std::env;

use log::{Log, Metadata, Record};

use crate::clock::Clock;

thread_local! {
    /// The clock of the run on this thread.
    static CLOCK: RefCell<Clock> = RefCell::default();
}

pub(crate) fn start(clock: &Clock) {
    let Ok(level) = env::var("SIM_LOG") else { return };
    CLOCK.set(clock.clone());
    log::set_max_level(level.parse().expect("SIM_LOG is error, warn, info, debug or trace"));
    // Every run but the first finds the logger set.
    let _ = log::set_logger(&Logger);
}

struct Logger;

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let seconds = CLOCK.with_borrow(Clock::now).as_secs_f64();
        // A server with `named_log_target` has its name there.
        let source = record.target().rsplit("::").next().unwrap_or_default();
        eprintln!("{seconds:11.6} {:5} [{source}] {}", record.level(), record.args());
    }

    fn flush(&self) {}
}
