//! Sends input that exceeds each documented limit. Every case runs its own server under a memory
//! cap. The server must reject the input for the right reason, and keep serving another client.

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

/// The cap on a server's memory. A memory store may use three quarters of the cap, and the rest
/// must hold a thread stack for each core.
const MEMORY_CAP: usize = 512 << 20;

/// How many bytes a flood sends at most: more than the server could buffer under the cap.
const FLOOD_BYTES: usize = MEMORY_CAP + MEMORY_CAP / 8;

const PAYLOAD_EXCEEDED: &str = "Maximum Message Payload Exceeded";
const CONTROL_LINE_EXCEEDED: &str = "Maximum Control Line Exceeded";

struct Case {
    name: &'static str,
    /// The server's configuration, in addition to its one user and its monitoring port.
    config: &'static str,
    exceed: fn(&Process),
}

pub(crate) fn run(program: &Program, filter: &str) {
    println!("Each server may use {} MiB.\n", MEMORY_CAP >> 20);
    let cases = [clients::CASES, transports::CASES, links::CASES, jetstream::CASES];
    for case in cases.into_iter().flatten().filter(|case| case.name.contains(filter)) {
        report(case.name, || format!(", at most {} MiB resident", case.run(program) >> 10));
    }
    for case in config::CASES.iter().filter(|case| case.name.contains(filter)) {
        report(case.name, || {
            let output = (case.write)(program.launch_capped(MEMORY_CAP)).expect_startup_failure();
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
    /// Runs the case, and returns the server's peak resident memory in KiB.
    fn run(&self, program: &Program) -> u64 {
        // The auth timeout is long, so that it cannot close a connection before the limit under
        // test does.
        let config = format!(
            "debug: true, http: '127.0.0.1:-1'
            authorization {{ user: app, password: {PASSWORD}, timeout: 60 }}\n{}",
            self.config
        );
        let server = Authority::default()
            .with_tls_files(program.launch_capped(MEMORY_CAP))
            .config(config)
            .start();
        let mut other_client = client(&server);
        other_client.subscribe("bystander 1");
        (self.exceed)(&server);
        other_client.publish("bystander", "still here");
        assert_eq!(other_client.message().text(), "still here");
        peak_kib(server.pid())
    }
}

fn client(server: &Process) -> Client {
    log_in(server.address(), "app")
}

/// Sends `start`, and then repeats `unit` until the server resets the connection or [`FLOOD_BYTES`]
/// have been sent.
fn flood(mut stream: impl Write, start: impl AsRef<[u8]>, unit: impl AsRef<[u8]>) {
    let chunk = unit.as_ref().repeat((64_usize << 10).div_ceil(unit.as_ref().len()));
    let _ = stream
        .write_all(start.as_ref())
        .and_then(|()| (0..FLOOD_BYTES / chunk.len()).try_for_each(|_| stream.write_all(&chunk)));
}

/// Waits until the server logs that it closed a connection for `reason`. A flooding client may
/// never read the `-ERR`, because the close resets its connection.
#[track_caller]
fn expect_close(server: &Process, reason: &str) {
    server.wait_for_log(&format!("closed: {reason}"));
}

/// Sends a [`flood`] from `client`, and waits until the server closes the connection for `reason`.
#[track_caller]
fn flood_until_closed(server: &Process, client: Client, start: &str, unit: &str, reason: &str) {
    flood(client.stream(), start, unit);
    expect_close(server, reason);
}
