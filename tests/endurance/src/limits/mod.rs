//! Input past each stated limit. Every case has a server of its own under a memory cap, which must
//! refuse the input for the right reason and go on serving a bystander.

mod clients;
mod config;
mod jetstream;
mod links;
mod transports;

use std::io::Write;
use std::time::Instant;

use natsd_e2e::pki::Authority;
use natsd_e2e::{Client, Process};

use crate::Program;
use crate::api::{PASSWORD, log_in};
use crate::usage::peak_kib;

/// The cap on a server's memory. A memory store may take three quarters of it, and the rest has to
/// hold a stack for each core.
const CAP: usize = 512 << 20;

/// How much a flood sends before it gives up: more than a server could hold.
const FLOOD: usize = CAP + CAP / 8;

const PAYLOAD: &str = "Maximum Message Payload Exceeded";
const CONTROL_LINE: &str = "Maximum Control Line Exceeded";

struct Case {
    name: &'static str,
    /// What the server is set up with, besides its one user and its monitoring port.
    config: &'static str,
    exceed: fn(&Process),
}

pub(crate) fn run(program: &Program, filter: &str) {
    println!("Each server may use {} MiB.\n", CAP >> 20);
    let cases = [clients::CASES, transports::CASES, links::CASES, jetstream::CASES];
    for case in cases.into_iter().flatten().filter(|case| case.name.contains(filter)) {
        report(case.name, || format!(", at most {} MiB resident", case.run(program) >> 10));
    }
    for case in config::CASES.iter().filter(|case| case.name.contains(filter)) {
        report(case.name, || {
            let output = (case.write)(program.launch_capped(CAP)).refused();
            assert!(output.contains(case.refusal), "{output}");
            String::new()
        });
    }
}

fn report(name: &str, run: impl FnOnce() -> String) {
    print!("{name:<48}");
    std::io::stdout().flush().expect("stdout is open");
    let start = Instant::now();
    let note = run();
    println!("ok {:>6} ms{note}", start.elapsed().as_millis());
}

impl Case {
    /// Gives the server's peak of resident memory, in KiB.
    fn run(&self, program: &Program) -> u64 {
        // No time limit is to end a connection before the limit under trial does.
        let config = format!(
            "debug: true, http: '127.0.0.1:-1'
            authorization {{ user: app, password: {PASSWORD}, timeout: 60 }}\n{}",
            self.config
        );
        let server = Authority::default().equip(program.launch_capped(CAP)).config(config).start();
        let mut bystander = client(&server);
        bystander.subscribe("bystander 1");
        (self.exceed)(&server);
        bystander.publish("bystander", "still here");
        assert_eq!(bystander.message().text(), "still here");
        peak_kib(server.pid())
    }
}

fn client(server: &Process) -> Client {
    log_in(server.address(), "app")
}

/// Sends `start`, and then `unit` again and again, until the server resets the connection or has
/// discarded more than it could hold.
fn flood(mut stream: impl Write, start: impl AsRef<[u8]>, unit: impl AsRef<[u8]>) {
    let chunk = unit.as_ref().repeat((64_usize << 10).div_ceil(unit.as_ref().len()));
    let _ = stream
        .write_all(start.as_ref())
        .and_then(|()| (0..FLOOD / chunk.len()).try_for_each(|_| stream.write_all(&chunk)));
}

/// Waits until the server has closed a connection for `reason`. A client that floods cannot count
/// on reading why, as the close resets its connection.
#[track_caller]
fn expect_close(server: &Process, reason: &str) {
    server.wait_for_log(&format!("closed: {reason}"));
}

/// A [`flood`] from `client`, which is closed for `reason`.
#[track_caller]
fn floods(server: &Process, client: Client, start: &str, unit: &str, reason: &str) {
    flood(client.stream(), start, unit);
    expect_close(server, reason);
}
