//! JetStream workloads: publishing to a file stream, pulling from it, and the cost of a large
//! stream.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memchr::memmem;
use serde_json::json;

use super::{device, replicated::create_stream, timed, timed_after_warm_up};
use crate::{
    client::STALL_TIMEOUT,
    load::{Api, Inbox, pseudo_random, wait_for, write_publish},
    metric::{Metric, Sample},
    neighbour::Skipped,
    server::{Launcher, Server},
    setup::Setup,
};

/// Default settings: natsd syncs before each acknowledgement, the reference server every 2 minutes.
pub(crate) const DEFAULT: Setup =
    Setup { config: Some("jetstream { store_dir: $BENCH_STORE }"), ..Setup::PLAIN };

/// Like [`DEFAULT`], with the default cipher.
pub(crate) const CHACHA: Setup =
    Setup { config: Some("jetstream { store_dir: $BENCH_STORE, key: bench }"), ..Setup::PLAIN };

pub(crate) const AES: Setup = Setup {
    config: Some("jetstream { store_dir: $BENCH_STORE, key: bench, cipher: aes }"),
    ..Setup::PLAIN
};

pub(crate) const SYNCED: Setup = Setup {
    config: Some("jetstream { store_dir: $BENCH_STORE, sync_interval: always }"),
    ..Setup::PLAIN
};

/// Both servers sync every 2 minutes, which is the reference server's default.
pub(crate) const DEFERRED: Setup = Setup {
    config: Some("jetstream { store_dir: $BENCH_STORE, sync_interval: '2m' }"),
    ..Setup::PLAIN
};

/// A consumer's `ack_policy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Acks {
    None,
    Explicit,
}

const SIZE: usize = 128;
const BATCH: u64 = 1000;

/// Keeps `in_flight` messages waiting for their acknowledgement.
pub(crate) fn publish(launcher: Launcher, duration: Duration, in_flight: u64) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut stream = Stream::create(server, 1)?;
        // Long enough for either server to fill several storage files.
        let sample = timed_after_warm_up(server, 3 * duration, |deadline| {
            stream.publish(in_flight, |_| Instant::now() >= deadline)
        })?;
        stream.check_length()?;
        Ok(sample)
    })
}

/// Publishes to each of `streams` in turn, with a thousand messages in flight.
pub(crate) fn publish_to_many(
    launcher: Launcher,
    duration: Duration,
    streams: u64,
) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut api = Api::new(server.connect()?)?;
        api.create_streams(streams)?;
        let mut total = 0;
        let sample = timed_after_warm_up(server, 3 * duration, |deadline| {
            let indexes =
                (total..).take_while(|index| index % 100 != 0 || Instant::now() < deadline);
            let sent = api.store(indexes, BATCH, |index, frames| {
                write_publish(
                    frames,
                    format_args!("s.{}", index % streams),
                    Some(0),
                    &payload(index),
                );
            })?;
            total += sent;
            Ok(sent)
        })?;
        api.expect_messages("S0", total.div_ceil(streams))?;
        Ok(sample)
    })
}

/// Reads a stream of `length` messages from start to end, one batch at a time.
pub(crate) fn pull(
    launcher: Launcher,
    duration: Duration,
    length: u64,
    acks: Acks,
) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut stream = Stream::create(server, 1)?;
        stream.publish(BATCH, |sent| sent == length)?;
        server.await_idle()?;
        let mut consumers = 0;
        timed_after_warm_up(server, duration, |deadline| {
            let mut pulled = 0;
            while pulled == 0 || Instant::now() < deadline {
                consumers += 1;
                pulled += stream.pull_all(consumers, acks)?;
            }
            Ok(pulled)
        })
    })
}

/// A stream of `length` messages, ten per subject. Reads are measured at a tenth of `length` and at
/// the full `length`, each after a restart. Memory is measured just after the last restart.
pub(crate) fn large(launcher: Launcher, duration: Duration, length: u64) -> Result<Sample> {
    launcher.with_server_mut(|server| {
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
            server.await_idle()?;
            sample.insert(Metric::Memory, server.resident_bytes()?);
            let reads = timed(server, || stream.read_random(Instant::now() + duration))?;
            sample.insert(metric, reads[&Metric::Cpu]);
        }
        Ok(sample)
    })
}

/// The reference server stores `length` messages on 10,000 subjects, and stops. Measures the next
/// start on its directory, and the peak memory until then.
pub(crate) fn import(launcher: Launcher, length: u64) -> Result<Sample> {
    let no_reference = || Skipped("it needs the reference server".into());
    let writer = Launcher { program: launcher.reference.ok_or_else(no_reference)?, ..launcher };
    writer.with_server_mut(|server| {
        let mut stream = Stream::create(server, 10_000)?;
        stream.publish(BATCH, |sent| sent == length)?;
        server.stop()?;
        let started = Instant::now();
        server.start_again_as(launcher.program)?;
        stream.inbox = Inbox::new(server.connect()?)?;
        stream.check_length()?;
        let (time, memory) = (started.elapsed().as_secs_f64(), server.peak_resident_bytes()?);
        stream.read_random(Instant::now() + Duration::from_secs(1))?;
        Ok(Sample::from([(Metric::Restart, time), (Metric::Memory, memory)]))
    })
}

/// A JetStream client that tracks the stream's contents and checks every reply against them.
struct Stream {
    inbox: Inbox,
    subjects: u64,
    length: u64,
}

impl Stream {
    fn create(server: &Server, subjects: u64) -> Result<Self> {
        let config = json!({"subjects": ["device.>"], "allow_direct": true});
        let leader = create_stream(server, "BENCH", config)?;
        Ok(Self { inbox: Inbox::new(leader.connect()?)?, subjects, length: 0 })
    }

    /// Publishes until `is_done` returns true for the last sequence sent. Returns how many messages
    /// were acknowledged.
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
                ensure!(ack.payload.ends_with(&expected), "wrong acknowledgement {}", ack.text());
                Ok(())
            })?;
        }
    }

    fn pull_all(&mut self, consumer: usize, acks: Acks) -> Result<u64> {
        let (name, policy) = (
            format!("c{consumer}"),
            match acks {
                Acks::None => "none",
                Acks::Explicit => "explicit",
            },
        );
        let config = json!({"durable_name": name, "ack_policy": policy});
        let request = json!({"stream_name": "BENCH", "config": config}).to_string();
        self.api_request(&format!("CONSUMER.CREATE.BENCH.{name}"), &request, "\"created\"")?;
        let (subject, mut seq) = (format!("$JS.API.CONSUMER.MSG.NEXT.BENCH.{name}"), 0);
        let mut frames = Vec::new();
        while seq < self.length {
            let end = self.length.min(seq + BATCH);
            self.inbox.send_request(&subject, &format!("{{\"batch\":{}}}", end - seq))?;
            while seq < end {
                frames.clear();
                self.inbox.receive(|message| {
                    seq += 1;
                    ensure!(message.payload == payload(seq), "message {seq} is wrong");
                    if acks == Acks::Explicit {
                        write_publish(&mut frames, message.reply()?, None, b"+ACK");
                    }
                    Ok(())
                })?;
                self.inbox.send(&frames)?;
            }
        }
        if acks == Acks::Explicit {
            wait_for("the last ack", Instant::now() + STALL_TIMEOUT, || {
                let info =
                    self.inbox.request(&format!("$JS.API.CONSUMER.INFO.BENCH.{name}"), "")?;
                Ok(memmem::find(&info, b"\"num_ack_pending\":0,").is_some())
            })?;
        }
        Ok(seq)
    }

    /// Reads random messages until `deadline`, alternating direct gets by sequence and by subject.
    fn read_random(&mut self, deadline: Instant) -> Result<u64> {
        let mut reads = 0;
        while Instant::now() < deadline {
            let seq = 1 + pseudo_random(reads) % self.length;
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
        self.api_request("STREAM.INFO.BENCH", "", &format!("\"messages\":{},", self.length))
    }

    fn api_request(&mut self, api: &str, request: &str, expected: &str) -> Result<()> {
        let reply = self.inbox.request(&format!("$JS.API.{api}"), request)?;
        let found = memmem::find(&reply, expected.as_bytes()).map(drop);
        found.with_context(|| format!("{api} gave {}", reply.escape_ascii()))
    }

    /// The subject of message `seq`. Subjects repeat in a fixed, shuffled order.
    fn subject(&self, seq: u64) -> String {
        const PRIME: u64 = 611_953;
        device((seq * PRIME % self.subjects) as usize)
    }
}

pub(super) fn payload(seq: u64) -> [u8; SIZE] {
    let mut payload = [b'x'; SIZE];
    payload[..8].copy_from_slice(&seq.to_le_bytes());
    payload
}
