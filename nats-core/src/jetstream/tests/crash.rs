//! Power cuts and disk failures, checked against the acks and deliveries that clients received.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::node::{Node, Sent, to_message};
use crate::jetstream::budget;
use crate::protocol::Message;
use crate::store::TestDisk;
use crate::store::tests::for_each_seed_and_cipher;
use crate::types::Time;

/// Names and retention policies. Each stream has its name as its subject, and one durable consumer,
/// `c`.
const STREAMS: [(&str, &str); 3] =
    [("log", "limits"), ("jobs", "workqueue"), ("events", "interest")];

const ACK_WAIT: Duration = Duration::from_secs(30);

impl Node {
    /// Pulls all messages that a consumer can deliver now, by sequence.
    fn drain(&mut self, stream: &str, consumer: &str) -> BTreeMap<u64, String> {
        let sent = self.step(&[pull(stream, consumer, 100_000)]);
        sent.into_iter().map(|message| (delivered(&message.reply).1, message.payload)).collect()
    }
}

fn pull(stream: &str, consumer: &str, batch: u32) -> [String; 3] {
    let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}");
    [subject, "pulled".into(), format!(r#"{{"batch":{batch},"no_wait":true}}"#)]
}

/// The stream and the sequence in a delivery's reply subject.
fn delivered(reply: &str) -> (String, u64) {
    let tokens: Vec<_> = reply.split('.').collect();
    (tokens[2].into(), tokens[5].parse().unwrap())
}

/// A model of what the clients have sent and received. Messages are keyed by stream and sequence.
#[derive(Debug, Clone, Default)]
struct Clients {
    published: u64,
    /// The payloads known from publish acks and deliveries.
    known: BTreeMap<(String, u64), String>,
    /// The reply subjects of the deliveries that are not yet acknowledged.
    unacked: Vec<String>,
    acked: BTreeSet<(String, u64)>,
    confirmed: BTreeSet<(String, u64)>,
    errors: u64,
}

impl Clients {
    fn requests(&mut self, rng: &mut Rng) -> Vec<[String; 3]> {
        (0..rng.usize(1..8)).map(|_| self.request(rng)).collect()
    }

    fn request(&mut self, rng: &mut Rng) -> [String; 3] {
        let (stream, _) = STREAMS[rng.usize(..STREAMS.len())];
        match rng.u8(..10) {
            0..2 => pull(stream, "c", rng.u32(1..6)),
            2..5 if !self.unacked.is_empty() => {
                let subject = self.unacked.swap_remove(rng.usize(..self.unacked.len()));
                self.acked.insert(delivered(&subject));
                let reply = if rng.bool() { format!("confirm{subject}") } else { String::new() };
                [subject, reply, "+ACK".into()]
            }
            _ => {
                self.published += 1;
                let payload = format!("{:060}", self.published);
                [
                    stream.into(),
                    if rng.u8(..4) > 0 { payload.clone() } else { String::new() },
                    payload,
                ]
            }
        }
    }

    fn receive(&mut self, sent: Vec<Sent>) {
        for Sent { to, reply, payload, .. } in sent {
            if to == "pulled" {
                assert!(
                    !self.confirmed.contains(&delivered(&reply)),
                    "{reply} was redelivered after a confirmed ack"
                );
                self.record(delivered(&reply), payload);
                self.unacked.push(reply);
            } else if payload.contains("\"error\"") {
                self.errors += 1;
            } else if let Some(subject) = to.strip_prefix("confirm") {
                self.confirmed.insert(delivered(subject));
            } else {
                let ack: Value = serde_json::from_str(&payload).unwrap();
                self.record(
                    (ack["stream"].as_str().unwrap().into(), ack["seq"].as_u64().unwrap()),
                    to,
                );
            }
        }
    }

    fn record(&mut self, message: (String, u64), payload: String) {
        let known = self.known.entry(message.clone()).or_insert_with(|| payload.clone());
        assert_eq!(*known, payload, "{message:?} identifies two different messages");
    }

    /// Starts JetStream on the disk that a power cut left, and checks its state against the model.
    fn verify(&self, disk: &TestDisk, now: Time) {
        let mut node = Node::open(disk, now + ACK_WAIT + ACK_WAIT);
        for (stream, retention) in STREAMS {
            let last = node.call(&format!("STREAM.INFO.{stream}"), "")["state"]["last_seq"]
                .as_u64()
                .unwrap();
            let deliverable = node.drain(stream, "c");
            let stored = (retention == "limits").then(|| {
                let config =
                    r#"{"stream_name":"log","config":{"name":"audit","ack_policy":"none"}}"#;
                node.call("CONSUMER.CREATE.log.audit", config);
                node.drain(stream, "audit")
            });
            for (message @ (_, seq), payload) in
                self.known.iter().filter(|((name, _), _)| name == stream)
            {
                assert!(*seq <= last, "{message:?} is beyond the last sequence");
                assert!(
                    stored.as_ref().is_none_or(|stored| stored.get(seq) == Some(payload)),
                    "{message:?} is lost"
                );
                match deliverable.get(seq) {
                    Some(again) => assert!(
                        again == payload && !self.confirmed.contains(message),
                        "{message:?} is redelivered wrongly"
                    ),
                    None => assert!(self.acked.contains(message), "{message:?} is never delivered"),
                }
            }
        }
    }
}

fn set_up(disk: &TestDisk) -> Node {
    let mut node = Node::open(disk, Time::from_unix_nanos(1 << 60));
    for (name, retention) in STREAMS {
        node.call(
            &format!("STREAM.CREATE.{name}"),
            &format!(r#"{{"name":"{name}","retention":"{retention}"}}"#),
        );
        let config = r#"{"durable_name":"c","ack_policy":"explicit"}"#;
        node.call(
            &format!("CONSUMER.CREATE.{name}.c"),
            &format!(r#"{{"stream_name":"{name}","config":{config}}}"#),
        );
    }
    node
}

/// Runs one step, and then advances some of the jobs. Each power cut is checked against the output
/// that was sent before it.
fn step_and_verify(node: &mut Node, disk: &TestDisk, clients: &mut Clients, rng: &mut Rng) {
    let longest = if rng.u8(..10) == 0 { 40_000 } else { 300 };
    node.now = node.now + Duration::from_millis(rng.u64(..longest));
    node.step_once(clients.requests(rng).iter().map(to_message));
    clients.receive(node.take_messages());
    for _ in 0..rng.usize(..8) {
        node.advance_any_job(rng);
        disk.take_power_cuts().iter().for_each(|cut| clients.verify(cut, node.now));
        clients.receive(node.take_messages());
    }
    clients.verify(&disk.after_power_cut(rng.u64(..)), node.now);
}

#[test]
fn a_power_cut_at_any_step_loses_no_acknowledged_message_or_confirmed_ack() {
    for_each_seed_and_cipher(1, |seed| {
        let (disk, mut rng, mut clients) =
            (TestDisk::default(), Rng::with_seed(seed), Clients::default());
        let mut node = set_up(&disk);
        disk.record_power_cuts(seed);
        (0..40).for_each(|_| step_and_verify(&mut node, &disk, &mut clients, &mut rng));
        assert!(!clients.confirmed.is_empty() && clients.errors == 0);
    });
}

#[test]
fn acknowledged_state_survives_power_cuts_failed_syncs_and_full_disks() {
    for_each_seed_and_cipher(3, |seed| {
        let (mut disk, mut rng, mut clients) =
            (TestDisk::default(), Rng::with_seed(seed), Clients::default());
        let mut node = set_up(&disk);
        for _ in 0..100 {
            match rng.u8(..20) {
                0..3 => disk.fail(rng.u64(..6), rng.u64(1..4)),
                3 => disk.set_capacity(Some(disk.used())),
                4..7 => disk.set_capacity(None),
                7 => {
                    disk = disk.after_power_cut(rng.u64(..));
                    node = Node::open(&disk, node.now);
                }
                _ => {}
            }
            step_and_verify(&mut node, &disk, &mut clients, &mut rng);
        }
        assert!(!clients.confirmed.is_empty() && clients.errors > 0);
    });
}

#[test]
fn atomic_batch_is_complete_or_absent_after_a_power_cut_or_failed_sync() {
    const SIZE: u64 = 7;
    for_each_seed_and_cipher(2, |seed| {
        let (disk, mut rng) = (TestDisk::default(), Rng::with_seed(seed));
        let mut node = Node::open(&disk, Time::from_unix_nanos(1 << 60));
        node.call("STREAM.CREATE.log", r#"{"name":"log","allow_atomic":true}"#);
        let stored = |disk: &TestDisk, now| {
            let info = Node::open(disk, now).call("STREAM.INFO.log", "");
            info["state"]["messages"].as_u64().unwrap()
        };
        disk.record_power_cuts(seed);
        let (mut acknowledged, mut failed) = (0, 0);
        for round in 0..12 {
            node.now = node.now + Duration::from_secs(2);
            let mut response = String::new();
            for seq in 1..=SIZE {
                if round % 4 == 3 && seq == SIZE {
                    disk.fail(rng.u64(..2), 1);
                }
                let commit = if seq == SIZE { "Nats-Batch-Commit: 1\r\n" } else { "" };
                let headers = format!(
                    "NATS/1.0\r\nNats-Batch-Id: b\r\nNats-Batch-Sequence: {seq}\r\n{commit}\r\n"
                );
                let payload = alloc::vec![0; rng.usize(..3000)];
                let message = Message::new(b"log", &payload).with_headers(headers.as_bytes());
                response = node.step_with([message.with_reply(b"inbox")]).remove(0).payload;
            }
            for cut in disk.take_power_cuts() {
                let count = stored(&cut, node.now);
                assert!(count % SIZE == 0 && count >= acknowledged, "{count} of {acknowledged}");
            }
            match response.contains("error") {
                true => failed += 1,
                false => acknowledged += SIZE,
            }
            assert!(stored(&disk.after_power_cut(rng.u64(..)), node.now) >= acknowledged);
        }
        assert!(acknowledged > 0 && failed > 0);
    });
}

#[test]
fn missed_schedule_fires_once_after_restart_and_never_twice() {
    let (mut disk, mut rng) = (TestDisk::default(), Rng::with_seed(1));
    let (start, minute) = (Time::from_unix_nanos(1 << 60), Duration::from_secs(60));
    let mut node = Node::open(&disk, start);
    node.call("STREAM.CREATE.s", r#"{"name":"s","subjects":["s.*"],"allow_msg_schedules":true}"#);
    let headers = b"NATS/1.0\r\nNats-Schedule: @every 1h\r\nNats-Schedule-Target: s.out\r\n\r\n";
    node.step_with([Message::new(b"s.hourly", b"").with_headers(headers)]);
    for (minutes, generated) in [(30, 0), (61, 1), (62, 0), (610, 1), (611, 0), (661, 1)] {
        disk = disk.after_power_cut(rng.u64(..));
        node = Node::open(&disk, start + minute * minutes);
        assert_eq!(
            node.call("STREAM.PURGE.s", r#"{"filter":"s.out"}"#)["purged"],
            generated,
            "{minutes}"
        );
    }
}

#[test]
fn step_output_is_bounded_and_no_consumer_starves() {
    const CONSUMERS: usize = 20;
    const MESSAGES: usize = 9;
    // Sending this much takes the budget of one turn.
    const SIZE: usize = budget::TURN as usize * 256;
    let mut node = Node::open(&TestDisk::default(), Time::UNIX_EPOCH + ACK_WAIT);
    node.call("STREAM.CREATE.wide", r#"{"name":"wide","storage":"memory"}"#);
    for name in 0..CONSUMERS {
        node.call(&format!("CONSUMER.CREATE.wide.{name}"), r#"{"stream_name":"wide"}"#);
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.wide.{name}");
        node.step(&[[subject, "pulled".into(), format!("{MESSAGES}")]]);
    }
    let mut publishes = alloc::vec![["wide".into(), String::new(), "x".repeat(SIZE)]; MESSAGES];
    let mut served = Vec::new();
    while !publishes.is_empty() || node.is_due() {
        node.step_once(core::mem::take(&mut publishes).iter().map(to_message));
        let sent = node.take_messages();
        assert!(sent.len() <= 8);
        served.extend(sent.iter().map(|it| it.reply.split('.').nth(3).map(String::from)));
    }
    assert_eq!(served.len(), CONSUMERS * MESSAGES);
    assert_eq!(BTreeSet::from_iter(&served[..CONSUMERS]).len(), CONSUMERS);
}
