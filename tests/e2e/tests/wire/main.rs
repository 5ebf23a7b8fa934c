//! Plays every file in `cases/`, byte for byte. `WIRE_CASE=text` picks cases by name.

mod case;
mod player;

use std::sync::{Arc, Mutex};
use std::{env, panic, thread};

use nats_core::config::Source;
use natsd_e2e::{Options, Tap, Target, on_every_runtime, on_every_server, patient};

use crate::case::Case;

/// Several cases wait for timers, so more run at once than there are cores.
const AT_ONCE: usize = 6;

/// How much of each connection is cut into single bytes: all but the bulk of a large payload.
const SPLIT_BYTES: usize = 16 << 10;

on_every_server!(whole);
on_every_runtime!(split);

/// Against the program.
fn whole(target: Target) {
    each_case(|case| {
        let launch = match case.config.is_empty() {
            true => target.launch(),
            false => target.config(&case.config),
        };
        let launch = case.env.iter().fold(launch, |launch, (name, value)| launch.env(name, value));
        let mut server = launch.start();
        player::play(case, server.address());
        assert!(server.is_running(), "a crash is not the close that was expected");
    });
}

/// Against an embedded server that gets one byte from each read.
fn split(target: Target) {
    each_case(|case| {
        let mut options = Options::load("server.conf", case).unwrap().options;
        let Options { host, port, .. } = Options::ephemeral();
        (options.host, options.port) = (host, port);
        let tap = Tap { trickle: SPLIT_BYTES, ..Tap::default() };
        let server = target.embed_tapped(options, Arc::new(tap));
        player::play(case, server.address());
    });
}

fn each_case(play: impl Fn(&Case) + Sync + panic::RefUnwindSafe) {
    let filter = env::var("WIRE_CASE").unwrap_or_default();
    let cases: Vec<_> =
        case::all().into_iter().filter(|case| case.name.contains(&filter)).collect();
    assert!(!cases.is_empty(), "no case is named {filter:?}");
    let waiting = Mutex::new(cases.iter());
    let failed = Mutex::new(Vec::new());
    let work = || {
        while let Some(case) = { waiting.lock().unwrap().next() } {
            if panic::catch_unwind(|| play(case)).is_err() {
                failed.lock().unwrap().push(&case.name);
            }
        }
    };
    thread::scope(|scope| (0..AT_ONCE).for_each(|_| drop(scope.spawn(work))));
    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "{} of {} cases failed: {failed:?}", failed.len(), cases.len());
}

impl Source for Case {
    fn read(&self, _: &str) -> Result<Vec<u8>, String> {
        Ok(patient(&self.config))
    }

    fn env(&self, name: &str) -> Option<String> {
        self.env.iter().find(|(known, _)| known == name).map(|(_, value)| value.clone())
    }
}
