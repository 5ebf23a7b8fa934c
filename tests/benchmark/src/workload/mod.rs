//! The measurements. Each workload fails unless every message arrived once and unchanged.

pub(crate) mod jetstream;
pub(crate) mod key_value;
pub(crate) mod latency;
pub(crate) mod memory;
pub(crate) mod replicated;
pub(crate) mod request_reply;
pub(crate) mod scaling;
pub(crate) mod throughput;

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use crate::{
    client::{Client, STALL_TIMEOUT},
    metric::{Metric, Sample},
    server::Server,
};

/// The rate and the server's CPU cost of `work`, which returns how many operations it did.
fn timed(server: &Server, work: impl FnOnce() -> Result<u64>) -> Result<Sample> {
    let (cpu, start) = (server.cpu()?, Instant::now());
    let operations = work()? as f64;
    let (elapsed, cpu) = (start.elapsed(), server.cpu()? - cpu);
    ensure!(operations > 0.0, "nothing was done in the time given");
    Ok(Sample::from([
        (Metric::Rate, operations / elapsed.as_secs_f64()),
        (Metric::Cpu, cpu.as_secs_f64() / operations),
    ]))
}

/// Like [`timed`] for work that runs until a deadline, after a shorter run to warm up.
fn timed_after_warm_up(
    server: &Server,
    duration: Duration,
    mut work: impl FnMut(Instant) -> Result<u64>,
) -> Result<Sample> {
    work(Instant::now() + duration / 5)?;
    timed(server, || work(Instant::now() + duration))
}

/// Opens a connection, sends `commands`, and waits until the server has processed them.
fn subscriber(server: &Server, commands: &str) -> Result<Client> {
    let mut client = server.connect()?;
    client.send(commands.as_bytes())?;
    Ok(client)
}

/// Waits until `local` has a link to `remote` and has received `remote`'s subscriptions.
pub(crate) fn await_interest(local: &Server, remote: &Server) -> Result<()> {
    let (mut publisher, mut subscriber) =
        (local.connect()?, subscriber(remote, "SUB linked 1\r\n")?);
    let deadline = Instant::now() + STALL_TIMEOUT;
    while !subscriber.has_received()? {
        ensure!(Instant::now() < deadline, "the two servers do not link up");
        publisher.send(b"PUB linked 0\r\n\r\n")?;
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// A distinct subject for each `index`, with a hundred subjects per prefix.
fn device(index: usize) -> String {
    format!("device.{}.{}", index / 100, index % 100)
}

/// `SUB` commands for the first `count` [`device`] subjects, each with its index as the sid.
pub(crate) fn device_subscriptions(count: usize) -> String {
    (0..count).map(|index| format!("SUB {} {index}\r\n", device(index))).collect()
}

/// Checks that a subscription is live by publishing to it from its own connection.
fn probe(client: &mut Client, subject: &str, sid: usize) -> Result<()> {
    let (publish, delivery) = probe_frames(subject, sid);
    client.exchange(publish.as_bytes(), delivery.as_bytes())
}

fn probe_frames(subject: &str, sid: usize) -> (String, String) {
    (format!("PUB {subject} 2\r\nhi\r\n"), format!("MSG {subject} {sid} 2\r\nhi\r\n"))
}
