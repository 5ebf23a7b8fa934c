//! Publishing to a file stream, pulling from it, and what a large one costs.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memchr::memmem;

use super::{device, timed, warmed};
use crate::{
    load::{Inbox, scatter},
    metric::{Metric, Sample},
    server::{Launcher, Server, Setup},
};

/// Each server on its default: natsd syncs before it acknowledges, the reference every 2 minutes.
pub(crate) const DEFAULT: Setup =
    Setup { config: Some("jetstream { store_dir: $BENCH_STORE }"), ..Setup::PLAIN };

pub(crate) const SYNCED: Setup = Setup {
    config: Some("jetstream { store_dir: $BENCH_STORE, sync_interval: always }"),
    ..Setup::PLAIN
};

const SIZE: usize = 128;
const BATCH: u64 = 1000;

/// Keeps `in_flight` messages waiting for their acknowledgement.
pub(crate) fn publish(launcher: Launcher, duration: Duration, in_flight: u64) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut stream = Stream::create(server, 1)?;
        // Long enough for several of either server's files to fill.
        let sample = warmed(server, 3 * duration, |deadline| {
            stream.publish(in_flight, |_| Instant::now() >= deadline)
        })?;
        stream.check_length()?;
        Ok(sample)
    })
}

/// Reads a stream of `length` messages from start to end, one batch at a time, with no acks.
pub(crate) fn pull(launcher: Launcher, duration: Duration, length: u64) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut stream = Stream::create(server, 1)?;
        stream.publish(BATCH, |sent| sent == length)?;
        server.settle()?;
        let mut consumers = 0;
        warmed(server, duration, |deadline| {
            let mut pulled = 0;
            while pulled == 0 || Instant::now() < deadline {
                consumers += 1;
                pulled += stream.pull_all(consumers)?;
            }
            Ok(pulled)
        })
    })
}

/// A stream of `length` messages, ten to a subject. Reads are measured at a tenth of that length
/// and at the whole, each after a restart; the memory is that just after the last restart.
pub(crate) fn large(launcher: Launcher, duration: Duration, length: u64) -> Result<Sample> {
    launcher.with_own_server(|server| {
        let mut stream = Stream::create(server, length / 10)?;
        let mut sample = Sample::new();
        for (length, metric) in [(length / 10, Metric::Cpu), (length, Metric::CpuAtTenTimes)] {
            stream.publish(BATCH, |sent| sent == length)?;
            server.stop()?;
            let started = Instant::now();
            server.start_again()?;
            stream.inbox = Inbox::new(server.connect()?)?;
            stream.check_length()?;
            sample.insert(Metric::Restart, started.elapsed().as_secs_f64());
            server.settle()?;
            sample.insert(Metric::Memory, server.resident_bytes()?);
            let reads = timed(server, || stream.read_scattered(Instant::now() + duration))?;
            sample.insert(metric, reads[&Metric::Cpu]);
        }
        Ok(sample)
    })
}

/// A client that knows what the stream holds, and checks all that it is told.
struct Stream {
    inbox: Inbox,
    subjects: u64,
    length: u64,
}

impl Stream {
    fn create(server: &Server, subjects: u64) -> Result<Self> {
        let mut stream = Self { inbox: Inbox::new(server.connect()?)?, subjects, length: 0 };
        let config = r#"{"name":"BENCH","subjects":["device.>"],"allow_direct":true}"#;
        stream.call("STREAM.CREATE.BENCH", config, "\"created\"")?;
        Ok(stream)
    }

    /// Publishes until `is_done`, given the length so far, and returns how many were acknowledged.
    fn publish(&mut self, in_flight: u64, is_done: impl Fn(u64) -> bool) -> Result<u64> {
        let (start, mut sent) = (self.length, self.length);
        let (mut frames, mut expected) = (Vec::new(), Vec::new());
        loop {
            frames.clear();
            while sent - self.length < in_flight && !is_done(sent) {
                sent += 1;
                let subject = self.subject(sent);
                write!(frames, "PUB {subject} {}.{sent} {SIZE}\r\n", Inbox::SUBJECT)?;
                frames.extend_from_slice(&payload(sent));
                frames.extend_from_slice(b"\r\n");
            }
            if sent == self.length {
                return Ok(sent - start);
            }
            self.inbox.send(&frames)?;
            self.inbox.receive(|ack| {
                self.length += 1;
                expected.clear();
                write!(expected, "\"seq\":{}}}", self.length)?;
                ensure!(ack.ends_with(&expected), "wrong acknowledgement {}", ack.escape_ascii());
                Ok(())
            })?;
        }
    }

    fn pull_all(&mut self, consumer: usize) -> Result<u64> {
        let config = format!(
            r#"{{"stream_name":"BENCH","config":{{"durable_name":"c{consumer}","ack_policy":"none"}}}}"#
        );
        self.call(&format!("CONSUMER.CREATE.BENCH.c{consumer}"), &config, "\"created\"")?;
        let (subject, mut seq) = (format!("$JS.API.CONSUMER.MSG.NEXT.BENCH.c{consumer}"), 0);
        while seq < self.length {
            let end = self.length.min(seq + BATCH);
            self.inbox.ask(&subject, &format!("{{\"batch\":{}}}", end - seq))?;
            while seq < end {
                self.inbox.receive(|message| {
                    seq += 1;
                    ensure!(message == payload(seq), "message {seq} is wrong");
                    Ok(())
                })?;
            }
        }
        Ok(seq)
    }

    /// Reads by sequence and last by subject in turn, all over the stream.
    fn read_scattered(&mut self, deadline: Instant) -> Result<u64> {
        let mut reads = 0;
        while Instant::now() < deadline {
            let seq = 1 + scatter(reads) % self.length;
            let (request, found) = match reads % 2 {
                0 => (format!("{{\"seq\":{seq}}}"), seq),
                _ => {
                    let last = self.length - (self.length - seq) % self.subjects;
                    (format!("{{\"last_by_subj\":\"{}\"}}", self.subject(seq)), last)
                }
            };
            let message = self.inbox.request("$JS.API.DIRECT.GET.BENCH", &request)?;
            ensure!(message == payload(found), "{request} gave the wrong message");
            reads += 1;
        }
        Ok(reads as u64)
    }

    fn check_length(&mut self) -> Result<()> {
        self.call("STREAM.INFO.BENCH", "", &format!("\"messages\":{},", self.length))
    }

    fn call(&mut self, api: &str, request: &str, expected: &str) -> Result<()> {
        let reply = self.inbox.request(&format!("$JS.API.{api}"), request)?;
        let found = memmem::find(&reply, expected.as_bytes()).map(drop);
        found.with_context(|| format!("{api} gave {}", reply.escape_ascii()))
    }

    /// The subjects come round in a scattered order.
    fn subject(&self, seq: u64) -> String {
        const PRIME: u64 = 611_953;
        device((seq * PRIME % self.subjects) as usize)
    }
}

fn payload(seq: u64) -> [u8; SIZE] {
    let mut payload = [b'x'; SIZE];
    payload[..8].copy_from_slice(&seq.to_le_bytes());
    payload
}
