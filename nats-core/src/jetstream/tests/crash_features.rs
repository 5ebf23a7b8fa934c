//! Power cuts and disk failures amid the requests that wait for a read or take several turns.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use fastrand::Rng;

use super::node::{Node, Request, START, Sent};
use crate::jetstream::api::Timestamp;
use crate::store::TestDisk;
use crate::store::tests::for_each_seed_and_cipher;
use crate::types::Time;

const HOUR: u64 = 3_600_000_000_000;
const BATCH: u64 = 3;

/// All TTLs and schedules are due within this time.
const LONGEST_DELAY: Duration = Duration::from_secs(5);

/// The subjects `data.0` and so on, from which messages are removed.
const SUBJECTS: u8 = 3;

/// The action of a request. Requests are numbered, and a message's payload is made from its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Action {
    Publish(u8),
    Rollup(u8),
    Purge(u8),
    /// Erases the message of the request with this number.
    Erase(u64),
    Batch,
    Get,
    BatchGet,
    Increment,
    PublishWithTtl,
    Schedule,
}

fn payload(number: u64) -> String {
    format!("<{number:060}>")
}

fn number_in(payload: &str) -> u64 {
    payload[1..61].parse().unwrap()
}

#[derive(Debug, Default)]
struct Clients {
    /// The action of each request, by number.
    actions: Vec<Action>,
    unanswered: BTreeSet<u64>,
    succeeded: BTreeSet<u64>,
    /// The request that each sequence of `data` came from, as acks and gets have shown.
    known: BTreeMap<u64, u64>,
    /// The last publish to `data` that was answered.
    last_answered: u64,
    counter: u64,
    errors: u64,
}

impl Clients {
    fn request(&mut self, node: &Node, rng: &mut Rng) -> Vec<Request> {
        let (number, subject) = (self.actions.len() as u64, rng.u8(..SUBJECTS));
        let (reply, known) = (&format!("{number}"), rng.choice(&self.known));
        let publish = |subject: &str| Request::new(subject, reply, &payload(number));
        let seq = known.map_or(1, |(&seq, _)| seq);
        let api = |api, body: &str| Request::api(api, reply, body);
        let (action, request) = match (rng.u8(..40), known) {
            (0, _) => {
                let request = publish(&format!("data.{subject}")).with_header("Nats-Rollup", "sub");
                (Action::Rollup(subject), request)
            }
            (1, _) => {
                let body = format!(r#"{{"filter":"data.{subject}"}}"#);
                (Action::Purge(subject), api("STREAM.PURGE.data", &body))
            }
            (2, Some((_, &of))) if self.actions[of as usize] != Action::Batch => {
                (Action::Erase(of), api("STREAM.MSG.DELETE.data", &format!(r#"{{"seq":{seq}}}"#)))
            }
            (3..6, _) => (Action::Batch, publish("data.batch").with_header("Nats-Batch-Commit", 1)),
            (6..10, _) => (Action::Get, api("DIRECT.GET.data", &format!(r#"{{"seq":{seq}}}"#))),
            (10..13, _) => (
                Action::BatchGet,
                api("DIRECT.GET.data", &format!(r#"{{"seq":{seq},"batch":20}}"#)),
            ),
            (13..15, _) => {
                (Action::Increment, Request::new("count", reply, "").with_header("Nats-Incr", "+1"))
            }
            (15..17, _) => {
                let request = publish(&format!("ttl.{number}"));
                (Action::PublishWithTtl, request.with_header("Nats-TTL", rng.u8(1..5)))
            }
            (17..19, _) => {
                let due =
                    node.jetstream.cx.clock.date(node.now + Duration::from_secs(rng.u64(1..5)));
                let request = publish(&format!("plan.in.{number}"))
                    .with_header("Nats-Schedule", format!("@at {}", Timestamp::from(due)))
                    .with_header("Nats-Schedule-Target", format!("plan.out.{number}"));
                (Action::Schedule, request)
            }
            _ => (Action::Publish(subject), publish(&format!("data.{subject}"))),
        };
        self.actions.push(action);
        self.unanswered.insert(number);
        if action != Action::Batch {
            return vec![request];
        }
        let member = Request::new("data.batch", "", &payload(number));
        let in_batch = |seq| {
            (if seq == BATCH { request.clone() } else { member.clone() })
                .with_header("Nats-Batch-Id", number)
                .with_header("Nats-Batch-Sequence", seq)
                .with_header("Nats-Msg-Id", format!("{number}.{seq}"))
        };
        (1..=BATCH).map(in_batch).collect()
    }

    fn receive(&mut self, node: &mut Node, disk: &TestDisk) {
        for sent in node.take_sent() {
            let number: u64 = sent.to.parse().unwrap();
            let action = self.actions[number as usize];
            assert!(self.unanswered.contains(&number), "{action:?} is answered again: {sent:?}");
            if action != Action::BatchGet || sent.status().is_some() {
                self.unanswered.remove(&number);
            }
            if let Action::Publish(_) | Action::Rollup(_) | Action::Batch = action {
                assert!(core::mem::replace(&mut self.last_answered, number) <= number);
            }
            let is_expected = matches!(sent.status(), Some("204" | "404"))
                || matches!(action, Action::Erase(_)) && sent.payload.contains("found");
            if sent.is_error() || sent.status().is_some() {
                self.errors += u64::from(!is_expected);
                continue;
            }
            self.succeeded.insert(number);
            match action {
                Action::Publish(_) | Action::Rollup(_) | Action::Batch => {
                    self.record(sent.json()["seq"].as_u64().unwrap(), number)
                }
                Action::Get | Action::BatchGet => {
                    self.record(seq_of(&sent), number_in(&sent.payload))
                }
                Action::Increment => {
                    let ack = sent.json();
                    assert_eq!(ack["val"], format!("{}", ack["seq"]));
                    self.counter = ack["seq"].as_u64().unwrap();
                }
                // On a failing disk, the response does not wait for the files.
                Action::Erase(of)
                    if node.jetstream.cx.store.fault().is_none() && self.errors == 0 =>
                {
                    let holds = |file: &Vec<u8>| memchr::memmem::find(file, payload(of).as_bytes());
                    assert!(disk.files().values().all(|file| holds(file).is_none()));
                }
                Action::Erase(_) | Action::Purge(_) | Action::PublishWithTtl | Action::Schedule => {
                }
            }
        }
    }

    fn record(&mut self, seq: u64, number: u64) {
        assert_eq!(*self.known.entry(seq).or_insert(number), number, "sequence {seq} is reused");
    }

    fn numbers(&self, is_wanted: impl Fn(Action) -> bool) -> impl Iterator<Item = u64> {
        (0..self.actions.len() as u64)
            .filter(move |&number| is_wanted(self.actions[number as usize]))
    }

    fn successes(&self, action: Action) -> impl Iterator<Item = u64> {
        self.numbers(move |other| other == action).filter(|number| self.succeeded.contains(number))
    }

    /// Starts JetStream on the disk that a power cut left, and checks its state against the model.
    fn verify(&self, disk: &TestDisk, now: Time) {
        let node = &mut Node::open(disk, now + LONGEST_DELAY);
        self.verify_data(node);

        let ack = node.send(&[Request::new("count", "ack", "").with_header("Nats-Incr", "+1")]);
        let seq = ack[0].json()["seq"].as_u64().unwrap();
        assert!(seq > self.counter && ack[0].json()["val"] == format!("{seq}"));

        // Each message with a TTL or a schedule has been replaced by exactly one other message.
        for (stream, prefix, action, header) in [
            ("ttl", "ttl.", Action::PublishWithTtl, "Nats-Marker-Reason"),
            ("plan", "plan.out.", Action::Schedule, "Nats-Scheduler"),
        ] {
            let stored = read_all(node, stream);
            assert!(stored.iter().all(|it| it.header(header).is_some()), "{stored:?}");
            let subjects =
                BTreeSet::from_iter(stored.iter().filter_map(|it| it.header("Nats-Subject")));
            assert_eq!(node.state(stream)["last_seq"], 2 * subjects.len());
            assert!(self.successes(action).all(|it| subjects.contains(&*format!("{prefix}{it}"))));
        }
    }

    fn verify_data(&self, node: &mut Node) {
        let mut counts = BTreeMap::<u64, u64>::new();
        for sent in read_all(node, "data") {
            let number = number_in(&sent.payload);
            assert!(self.known.get(&seq_of(&sent)).is_none_or(|&known| known == number));
            *counts.entry(number).or_default() += 1;
        }
        for (&number, &count) in &counts {
            assert_eq!(
                count,
                if self.actions[number as usize] == Action::Batch { BATCH } else { 1 }
            );
        }
        // Whether the messages before each purge or rollup, and after the previous one, remain.
        let mut remain = BTreeMap::new();
        for &number in self.known.values() {
            let is_stored = counts.contains_key(&number);
            let mut removals = Vec::from_iter(self.numbers(|it| it == Action::Erase(number)));
            let is_erased = !removals.is_empty();
            if let Action::Publish(on) | Action::Rollup(on) = self.actions[number as usize] {
                let purges = self.numbers(|it| it == Action::Purge(on) || it == Action::Rollup(on));
                removals.extend(purges.filter(|&later| later > number));
            }
            match removals.first() {
                None => assert!(is_stored, "message {number} is lost"),
                _ if removals.iter().any(|it| self.succeeded.contains(it)) => {
                    assert!(!is_stored, "message {number} is back")
                }
                Some(&purge) if !is_erased => {
                    assert_eq!(
                        *remain.entry(purge).or_insert(is_stored),
                        is_stored,
                        "half of {purge}"
                    )
                }
                Some(_) => {}
            }
        }
        if let Some(batch) = self.numbers(|it| it == Action::Batch).last() {
            let again = Request::new("data.batch", "ack", "");
            let ack = node.send(&[again.with_header("Nats-Msg-Id", format!("{batch}.1"))]);
            assert_eq!(ack[0].json()["duplicate"] == true, counts.contains_key(&batch));
        }
    }
}

fn seq_of(sent: &Sent) -> u64 {
    sent.header("Nats-Sequence").unwrap().parse().unwrap()
}

fn read_all(node: &mut Node, stream: &str) -> Vec<Sent> {
    let get = Request::api(&format!("DIRECT.GET.{stream}"), "all", r#"{"seq":1,"batch":100000}"#);
    let mut sent = node.send(&[get]);
    assert!(matches!(sent.pop().unwrap().status(), Some("204" | "404")));
    sent
}

fn set_up(disk: &TestDisk) -> Node {
    let mut node = Node::open(disk, START);
    let data = format!(r#""allow_atomic":true,"allow_rollup_hdrs":true,"duplicate_window":{HOUR}"#);
    let ttl = format!(
        r#""allow_msg_ttl":true,"max_msgs_per_subject":1,"subject_delete_marker_ttl":{HOUR}"#
    );
    for (name, fields) in
        [("data", &*data), ("ttl", &*ttl), ("plan", r#""allow_msg_schedules":true"#)]
    {
        node.add_stream(name, &format!(r#""subjects":["{name}.>"],"allow_direct":true,{fields}"#));
    }
    node.add_stream("count", r#""allow_msg_counter":true"#);
    node
}

/// Runs `steps` steps with restarts in between, while `disturb` sets up disk failures. Checks the
/// power cut before every disk step if `checks_every_cut`, and otherwise one at each restart.
fn run(
    seed: u64,
    steps: usize,
    checks_every_cut: bool,
    disturb: fn(&TestDisk, &mut Rng),
) -> Clients {
    let (mut disk, rng, mut clients) =
        (TestDisk::default(), &mut Rng::with_seed(seed), Clients::default());
    let mut node = set_up(&disk);
    for _ in 0..steps {
        // A restart makes all messages outside the log cold.
        if rng.u8(..25) == 0 {
            disk = if rng.bool() { disk.after_power_cut(rng.u64(..)) } else { disk.after_kill() };
            clients.verify(&disk.after_power_cut(rng.u64(..)), node.now);
            clients.unanswered.clear();
            node = Node::open_lazily(&disk, node.now);
        }
        if checks_every_cut {
            disk.record_power_cuts(rng.u64(..));
        }
        disturb(&disk, rng);
        node.now = node.now + Duration::from_millis(rng.u64(..700));
        let mut inputs = Vec::new();
        for _ in 0..rng.usize(..8) {
            inputs.extend(clients.request(&node, rng));
        }
        // A starting stream has no subscriptions yet, and the router would report that.
        for request in inputs.iter().filter(|it| !node.has_subscriber(&it.subject)) {
            request
                .reply
                .parse()
                .into_iter()
                .for_each(|number| _ = clients.unanswered.remove(&number));
        }
        node.step_once(inputs.iter().map(Request::message));
        clients.receive(&mut node, &disk);
        for _ in 0..rng.usize(..12) {
            node.advance_any_job(rng);
            disk.take_power_cuts().iter().for_each(|cut| clients.verify(cut, node.now));
            if node.is_due() && rng.bool() {
                node.step_once([]);
            }
            clients.receive(&mut node, &disk);
        }
    }
    disk.fail(0, 0);
    disk.fail_reads(false);
    disk.set_capacity(None);
    for _ in 0..3 {
        node.now = node.now + Duration::from_secs(1);
        node.settle();
    }
    clients.receive(&mut node, &disk);
    assert_eq!(clients.unanswered, BTreeSet::new());
    assert!(node.jetstream.cx.store.fault().is_none() && !node.jetstream.has_inputs());
    clients.verify(&disk.after_power_cut(rng.u64(..)), node.now);
    // The running server must agree with the model too.
    clients.verify_data(&mut node);
    clients
}

#[test]
fn a_power_cut_before_any_disk_step_leaves_every_request_done_or_not_done() {
    for_each_seed_and_cipher(1, |seed| assert_eq!(run(seed, 40, true, |_, _| {}).errors, 0));
}

#[test]
fn every_request_gets_one_answer_while_jobs_end_in_any_order() {
    for_each_seed_and_cipher(2, |seed| assert_eq!(run(seed, 200, false, |_, _| {}).errors, 0));
}

fn cause_failures(disk: &TestDisk, rng: &mut Rng) {
    match rng.u8(..40) {
        0..3 => disk.fail(rng.u64(..12), rng.u64(1..4)),
        3 => disk.set_capacity(Some(disk.used())),
        4..16 => disk.set_capacity(None),
        _ => {}
    }
}

#[test]
fn every_request_gets_one_answer_while_jobs_fail_at_any_point() {
    for_each_seed_and_cipher(3, |seed| {
        let clients = run(seed, 200, false, cause_failures);
        assert!(clients.errors > 0 && clients.successes(Action::Batch).count() > 0);
    });
}

#[test]
fn a_power_cut_before_any_step_of_a_failing_disk_loses_nothing() {
    for_each_seed_and_cipher(1, |seed| {
        assert!(!run(seed, 40, true, cause_failures).succeeded.is_empty())
    });
}
