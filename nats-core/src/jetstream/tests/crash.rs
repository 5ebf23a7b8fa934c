//! Power cuts and disk failures under the whole machine, judged by what its clients were told.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::node::{Node, Sent};
use crate::jetstream::post::MAIL_BUDGET;
use crate::protocol::Message;
use crate::store::sim::{SimDisk, for_each_seed};
use crate::types::Time;

/// Each takes the subject of its name, and has one durable consumer, `c`.
const STREAMS: [(&str, &str); 3] =
    [("log", "limits"), ("jobs", "workqueue"), ("events", "interest")];

const ACK_WAIT: Duration = Duration::from_secs(30);

impl Node {
    /// The messages that a consumer has for a client now, by sequence.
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

/// What the clients have done and been told. Messages go by stream and sequence.
#[derive(Debug, Clone, Default)]
struct Clients {
    published: u64,
    /// From acknowledgements and deliveries.
    known: BTreeMap<(String, u64), String>,
    /// The reply subjects of the deliveries that are yet to be acknowledged.
    unanswered: Vec<String>,
    acked: BTreeSet<(String, u64)>,
    confirmed: BTreeSet<(String, u64)>,
    refusals: u64,
}

impl Clients {
    fn speak(&mut self, rng: &mut Rng) -> Vec<[String; 3]> {
        (0..rng.usize(1..8)).map(|_| self.request(rng)).collect()
    }

    fn request(&mut self, rng: &mut Rng) -> [String; 3] {
        let (stream, _) = STREAMS[rng.usize(..STREAMS.len())];
        match rng.u8(..10) {
            0..2 => pull(stream, "c", rng.u32(1..6)),
            2..5 if !self.unanswered.is_empty() => {
                let subject = self.unanswered.swap_remove(rng.usize(..self.unanswered.len()));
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

    fn hear(&mut self, sent: Vec<Sent>) {
        for Sent { to, reply, payload, .. } in sent {
            if to == "pulled" {
                assert!(!self.confirmed.contains(&delivered(&reply)), "{reply} came again");
                self.learn(delivered(&reply), payload);
                self.unanswered.push(reply);
            } else if payload.contains("\"error\"") {
                self.refusals += 1;
            } else if let Some(subject) = to.strip_prefix("confirm") {
                self.confirmed.insert(delivered(subject));
            } else {
                let ack: Value = serde_json::from_str(&payload).unwrap();
                self.learn(
                    (ack["stream"].as_str().unwrap().into(), ack["seq"].as_u64().unwrap()),
                    to,
                );
            }
        }
    }

    fn learn(&mut self, message: (String, u64), payload: String) {
        let known = self.known.entry(message.clone()).or_insert_with(|| payload.clone());
        assert_eq!(*known, payload, "{message:?} stands for two messages");
    }

    /// Starts a server on what a power cut left, and holds it to all that the clients were told.
    fn audit(&self, disk: &SimDisk, now: Time) {
        let mut node = Node::open(disk, now + ACK_WAIT + ACK_WAIT);
        for (stream, retention) in STREAMS {
            let last = node.call(&format!("STREAM.INFO.{stream}"), "")["state"]["last_seq"]
                .as_u64()
                .unwrap();
            let owed = node.drain(stream, "c");
            let stored = (retention == "limits").then(|| {
                let config =
                    r#"{"stream_name":"log","config":{"name":"audit","ack_policy":"none"}}"#;
                node.call("CONSUMER.CREATE.log.audit", config);
                node.drain(stream, "audit")
            });
            for (message @ (_, seq), payload) in
                self.known.iter().filter(|((name, _), _)| name == stream)
            {
                assert!(*seq <= last, "{message:?} would be used again");
                assert!(
                    stored.as_ref().is_none_or(|stored| stored.get(seq) == Some(payload)),
                    "{message:?} is lost"
                );
                match owed.get(seq) {
                    Some(again) => assert!(
                        again == payload && !self.confirmed.contains(message),
                        "{message:?} is back"
                    ),
                    None => assert!(self.acked.contains(message), "{message:?} is never delivered"),
                }
            }
        }
    }
}

fn set_up(disk: &SimDisk) -> Node {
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

/// One step and its upkeep. A power cut before the mail goes out is judged by what was known before.
fn turn(node: &mut Node, disk: &SimDisk, clients: &mut Clients, rng: &mut Rng) {
    let longest = if rng.u8(..10) == 0 { 40_000 } else { 300 };
    node.now = node.now + Duration::from_millis(rng.u64(..longest));
    let sent = node.step(&clients.speak(rng));
    disk.take_power_cuts().iter().for_each(|cut| clients.audit(cut, node.now));
    clients.hear(sent);
    clients.audit(&disk.after_power_cut(rng), node.now);
    node.machine.maintain();
    disk.take_power_cuts().iter().for_each(|cut| clients.audit(cut, node.now));
}

#[test]
fn a_power_cut_at_any_step_loses_no_acknowledged_message_or_confirmed_ack() {
    for_each_seed(1, |seed| {
        let (disk, mut rng, mut clients) =
            (SimDisk::default(), Rng::with_seed(seed), Clients::default());
        let mut node = set_up(&disk);
        disk.record_power_cuts(seed);
        (0..40).for_each(|_| turn(&mut node, &disk, &mut clients, &mut rng));
        assert!(!clients.confirmed.is_empty() && clients.refusals == 0);
    });
}

#[test]
fn promises_hold_through_a_series_of_power_cuts_failed_syncs_and_full_disks() {
    for_each_seed(3, |seed| {
        let (mut disk, mut rng, mut clients) =
            (SimDisk::default(), Rng::with_seed(seed), Clients::default());
        let mut node = set_up(&disk);
        for _ in 0..100 {
            match rng.u8(..20) {
                0..3 => disk.fail(rng.u64(..6), rng.u64(1..4)),
                3 => disk.set_capacity(Some(disk.used())),
                4..7 => disk.set_capacity(None),
                7 => {
                    disk = disk.after_power_cut(&mut rng);
                    node = Node::open(&disk, node.now);
                }
                _ => {}
            }
            turn(&mut node, &disk, &mut clients, &mut rng);
        }
        assert!(!clients.confirmed.is_empty() && clients.refusals > 0);
    });
}

#[test]
fn an_atomic_batch_is_whole_or_absent_after_a_power_cut_or_a_failed_sync() {
    const SIZE: u64 = 7;
    for_each_seed(2, |seed| {
        let (disk, mut rng) = (SimDisk::default(), Rng::with_seed(seed));
        let mut node = Node::open(&disk, Time::from_unix_nanos(1 << 60));
        node.call("STREAM.CREATE.log", r#"{"name":"log","allow_atomic":true}"#);
        let stored = |disk: &SimDisk, now| {
            let info = Node::open(disk, now).call("STREAM.INFO.log", "");
            info["state"]["messages"].as_u64().unwrap()
        };
        disk.record_power_cuts(seed);
        let (mut acknowledged, mut refused) = (0, 0);
        for round in 0..12 {
            node.now = node.now + Duration::from_secs(2);
            let mut answer = String::new();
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
                answer = node.take([message.with_reply(b"inbox")]).remove(0).payload;
                node.machine.maintain();
            }
            for cut in disk.take_power_cuts() {
                let count = stored(&cut, node.now);
                assert!(count % SIZE == 0 && count >= acknowledged, "{count} of {acknowledged}");
            }
            match answer.contains("error") {
                true => refused += 1,
                false => acknowledged += SIZE,
            }
            assert!(stored(&disk.after_power_cut(&mut rng), node.now) >= acknowledged);
        }
        assert!(acknowledged > 0 && refused > 0);
    });
}

#[test]
fn a_schedule_makes_up_once_for_the_times_that_it_missed_and_repeats_none() {
    let (mut disk, mut rng) = (SimDisk::default(), Rng::with_seed(1));
    let (start, minute) = (Time::from_unix_nanos(1 << 60), Duration::from_secs(60));
    let mut node = Node::open(&disk, start);
    node.call("STREAM.CREATE.s", r#"{"name":"s","subjects":["s.*"],"allow_msg_schedules":true}"#);
    let headers = b"NATS/1.0\r\nNats-Schedule: @every 1h\r\nNats-Schedule-Target: s.out\r\n\r\n";
    node.take([Message::new(b"s.hourly", b"").with_headers(headers)]);
    for (minutes, made) in [(30, 0), (61, 1), (62, 0), (610, 1), (611, 0), (661, 1)] {
        disk = disk.after_power_cut(&mut rng);
        node = Node::open(&disk, start + minute * minutes);
        assert_eq!(
            node.call("STREAM.PURGE.s", r#"{"filter":"s.out"}"#)["purged"],
            made,
            "{minutes}"
        );
    }
}

#[test]
fn a_step_sends_a_bounded_amount_and_every_consumer_gets_its_turn() {
    const CONSUMERS: usize = 20;
    const SIZE: usize = MAIL_BUDGET / 8;
    let mut node = Node::open(&SimDisk::default(), Time::UNIX_EPOCH + ACK_WAIT);
    node.call("STREAM.CREATE.wide", r#"{"name":"wide","storage":"memory"}"#);
    for name in 0..CONSUMERS {
        node.call(&format!("CONSUMER.CREATE.wide.{name}"), r#"{"stream_name":"wide"}"#);
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.wide.{name}");
        node.step(&[[subject, "pulled".into(), "9".into()]]);
    }
    let mut publishes = alloc::vec![["wide".into(), String::new(), "x".repeat(SIZE)]; 9];
    let mut served = BTreeSet::new();
    for _ in 0..CONSUMERS.div_ceil(8) {
        node.now = node.now + Duration::from_millis(1);
        let sent = node.step(&core::mem::take(&mut publishes));
        assert_eq!(sent.len(), 8);
        served.extend(sent.iter().map(|it| it.reply.split('.').nth(3).map(String::from)));
    }
    assert_eq!(served.len(), CONSUMERS);
}
