//! Runs every case in `cases/`, comparing the output byte for byte. `WIRE_CASE=text` selects cases
//! by name.

mod case;
mod runner;

use std::sync::{Arc, Mutex};
use std::{env, panic, thread};

use nats_core::config::Source;
use natsd_e2e::{Options, Tap, Target, on_every_runtime, on_every_server, relax_timeouts};

use crate::case::Case;

/// Several cases wait for timers, so more run at once than there are cores.
const CONCURRENCY: usize = 6;

/// How many bytes of each connection are read one at a time: all but the bulk of a large payload.
const SPLIT_BYTES: usize = 16 << 10;

on_every_server!(cases_pass_on_server_process);
on_every_runtime!(cases_pass_with_single_byte_reads);

/// Runs the cases against a server process.
fn cases_pass_on_server_process(target: Target) {
    each_case(|case| {
        let launch = match case.config.is_empty() {
            true => target.launch(),
            false => target.config(&case.config),
        };
        let launch = case.env.iter().fold(launch, |launch, (name, value)| launch.env(name, value));
        let mut server = launch.start();
        runner::run(case, server.address());
        assert!(server.is_running(), "a crash is not the close that was expected");
    });
}

/// Runs the cases against an embedded server that gets one byte from each read.
fn cases_pass_with_single_byte_reads(target: Target) {
    each_case(|case| {
        let mut options = Options::load("server.conf", case).unwrap().options;
        let Options { host, port, .. } = Options::ephemeral();
        (options.host, options.port) = (host, port);
        let tap = Tap { single_byte_reads: SPLIT_BYTES, ..Tap::default() };
        let server = target.embed_tapped(options, Arc::new(tap));
        runner::run(case, server.address());
    });
}

fn each_case(run: impl Fn(&Case) + Sync + panic::RefUnwindSafe) {
    let filter = env::var("WIRE_CASE").unwrap_or_default();
    let cases: Vec<_> =
        case::all().into_iter().filter(|case| case.name.contains(&filter)).collect();
    assert!(!cases.is_empty(), "no case is named {filter:?}");
    let waiting = Mutex::new(cases.iter());
    let failed = Mutex::new(Vec::new());
    let work = || {
        while let Some(case) = { waiting.lock().unwrap().next() } {
            if panic::catch_unwind(|| run(case)).is_err() {
                failed.lock().unwrap().push(&case.name);
            }
        }
    };
    thread::scope(|scope| (0..CONCURRENCY).for_each(|_| drop(scope.spawn(work))));
    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "{} of {} cases failed: {failed:?}", failed.len(), cases.len());
}

impl Source for Case {
    fn read(&self, _: &str) -> Result<Vec<u8>, String> {
        Ok(relax_timeouts(&self.config))
    }

    fn env(&self, name: &str) -> Option<String> {
        self.env.iter().find(|(known, _)| known == name).map(|(_, value)| value.clone())
    }
}
