//! No load makes a step long, or a neighbour wait. Work is counted in the basic operations, so a
//! loop that does not charge its budget is noticed too.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use serde_json::Value;

use super::node::{Node, Request, START, Sent, Work, consumer_body, pull};
use crate::store::TestDisk;

/// The most operations in one step, or for one outcome.
const MAX_STEP: u64 = 16_000;

/// The most steps until a neighbour's publish is acknowledged.
const MAX_WAIT: usize = 4;

/// A number of messages that takes many steps to remove.
const MANY: usize = 20_000;

const MEMORY: &str = r#""storage":"memory","subjects":["s.>"]"#;
const SECOND: Duration = Duration::from_secs(1);

/// A node with the neighbour's stream, and the stream `s` with these config fields.
fn set_up(fields: &str) -> Node {
    let mut node = Node::open(&TestDisk::default(), START);
    node.add_stream("near", "");
    node.add_stream("s", fields);
    node
}

fn fill(node: &mut Node, count: usize, subject: impl Fn(usize) -> String) {
    node.send(&Vec::from_iter((0..count).map(|n| Request::new(&subject(n), "", ""))));
}

/// Sends `requests` at once, and runs until all work is done, while a neighbour publishes in every
/// step. Checks both bounds, and returns the load's output and its total work.
fn run(node: &mut Node, mut requests: &[Request]) -> (Vec<Sent>, u64) {
    let near = Request::new("near", "near.ack", "");
    let (mut output, mut waiting, mut is_busy) = (Vec::new(), 0, true);
    node.work = Work::default();
    while is_busy || waiting > 0 {
        let all = core::mem::take(&mut requests).iter().chain(is_busy.then_some(&near));
        node.step_once(all.map(Request::message));
        waiting += usize::from(is_busy);
        node.run_jobs();
        for sent in node.take_sent() {
            assert!(!sent.is_error(), "{sent:?}");
            if sent.to == near.reply { waiting -= 1 } else { output.push(sent) }
        }
        assert!(waiting < MAX_WAIT, "the neighbour waits");
        is_busy = node.is_due();
    }
    assert!(node.work.largest <= MAX_STEP, "{:?}", node.work);
    assert!(!node.jetstream.has_inputs());
    (output, node.work.total)
}

/// Like [`run`], for a load that would pass the bound several times over if it ran in one step.
fn run_long(node: &mut Node, requests: &[Request]) -> (Vec<Sent>, u64) {
    let (output, total) = run(node, requests);
    assert!(total > 3 * MAX_STEP, "the load is too small to show anything: {total}");
    (output, total)
}

fn call_long(node: &mut Node, api: &str, body: &str) -> Value {
    run_long(node, &[Request::api(api, "inbox", body)]).0.pop().unwrap().json()
}

/// Checks that `work` is about the same for a small and a large number of unrelated things.
fn assert_independent([small, large]: [usize; 2], work: impl Fn(usize) -> u64) {
    let (small, large) = (work(small), work(large));
    assert!(large <= small + small / 4 + 100, "the work has grown from {small} to {large}");
}

/// A consumer's `num_pending` and `num_ack_pending`.
fn pending(node: &mut Node, consumer: &str) -> [usize; 2] {
    let info = node.call(&format!("CONSUMER.INFO.s.{consumer}"), "");
    ["num_pending", "num_ack_pending"].map(|field| info[field].as_u64().unwrap() as usize)
}

fn add_filtered(node: &mut Node, name: &str, filter: &str) {
    node.add_consumer(
        "s",
        name,
        &format!(r#""ack_policy":"explicit","filter_subject":"{filter}""#),
    );
}

/// Adds the consumers `0` to `99`, each for a hundredth of the [`order`] subjects.
fn add_order_consumers(node: &mut Node) {
    (0..100).for_each(|n| add_filtered(node, &format!("{n}"), &format!("s.*.{n}")));
}

fn order(n: usize) -> String {
    format!("s.{n}.{}", n % 100)
}

/// Adds the consumer `c`, and leaves `count` messages unacknowledged. Returns the last delivery.
fn deliver(node: &mut Node, ack_policy: &str, count: usize) -> Sent {
    node.add_consumer("s", "c", &format!(r#""ack_policy":"{ack_policy}","max_ack_pending":-1"#));
    let (mut sent, _) = run(node, &[pull("s", "c", count)]);
    assert_eq!(sent.len(), count);
    sent.pop().unwrap()
}

#[test]
fn expiry_by_age_beside_lagging_consumers_costs_nothing_for_unrelated_consumers() {
    assert_independent([0, 300], |unrelated| {
        let node = &mut set_up(&format!(r#"{MEMORY},"max_age":10000000000"#));
        add_order_consumers(node);
        (0..unrelated).for_each(|n| add_filtered(node, &format!("u{n}"), &format!("s.u{n}")));
        fill(node, MANY / 2, order);
        node.now = node.now + 5 * SECOND;
        fill(node, 1000, |n| order(MANY + n));
        node.now = node.now + 6 * SECOND;
        let (_, work) = run_long(node, &[]);
        assert_eq!(node.state("s")["messages"], 1000);
        (0..100).for_each(|n| assert_eq!(pending(node, &format!("{n}")), [10, 0]));
        work
    });
}

#[test]
fn expiry_by_ttl_takes_many_steps() {
    let node = &mut set_up(&format!(r#"{MEMORY},"allow_msg_ttl":true"#));
    add_filtered(node, "c", "s.*.7");
    let ttl = |n| if n < 1000 { "never" } else { "1" };
    let publish = |n| Request::new(&order(n), "", "").with_header("Nats-TTL", ttl(n));
    run(node, &Vec::from_iter((0..MANY / 2).map(publish)));
    node.now = node.now + 2 * SECOND;
    run_long(node, &[]);
    assert_eq!(node.state("s")["messages"], 1000);
    assert_eq!(pending(node, "c"), [10, 0]);
}

#[test]
fn purging_one_subject_costs_nothing_for_other_subjects() {
    assert_independent([1000, MANY], |subjects| {
        let node = &mut set_up(MEMORY);
        add_order_consumers(node);
        fill(node, subjects, order);
        let purge = Request::api("STREAM.PURGE.s", "inbox", r#"{"filter":"s.507.7"}"#);
        let (sent, work) = run(node, &[purge]);
        assert_eq!(sent[0].json()["purged"], 1);
        assert_eq!([pending(node, "7")[0] + 1, pending(node, "8")[0]], [subjects / 100; 2]);
        work
    });
}

#[test]
fn a_filtered_purge_takes_many_steps() {
    let node = &mut set_up(MEMORY);
    fill(node, MANY, |n| format!("s.{}.{n}", if n % 10 == 0 { "kept" } else { "purged" }));
    deliver(node, "explicit", 5000);
    let response = call_long(node, "STREAM.PURGE.s", r#"{"filter":"s.purged.*"}"#);
    assert_eq!(response["purged"], MANY / 10 * 9);
    assert_eq!(pending(node, "c"), [MANY / 10 - 500, 500]);
}

#[test]
fn a_whole_purge_costs_nothing_for_undelivered_messages() {
    assert_independent([MANY / 2, MANY], |messages| {
        let node = &mut set_up(MEMORY);
        fill(node, messages, order);
        deliver(node, "explicit", MANY / 2);
        let (sent, work) = run_long(node, &[Request::api("STREAM.PURGE.s", "inbox", "")]);
        assert_eq!(sent[0].json()["purged"], messages);
        assert_eq!(pending(node, "c"), [0, 0]);
        work
    });
}

fn set_up_file_streams(disk: &TestDisk, count: usize) -> (Node, Vec<Request>) {
    let mut node = Node::open(disk, START);
    node.add_stream("near", "");
    let create =
        |n| Request::api(&format!("STREAM.CREATE.{n}"), "", &format!(r#"{{"name":"{n}"}}"#));
    node.send(&Vec::from_iter((0..count).map(create)));
    let publish = |n| Request::new(&format!("{}", n % count), "ack", &"x".repeat(50));
    (node, (0..20 * count).map(publish).collect())
}

#[test]
fn many_file_streams_are_written_started_and_stopped_in_many_steps() {
    let disk = TestDisk::default();
    let (mut node, publishes) = set_up_file_streams(&disk, 400);
    let bursts = publishes.chunks(400).map(|burst| run(&mut node, burst).0.len());
    assert_eq!(bursts.sum::<usize>(), publishes.len());
    // A neighbour may now wait for one short turn of every stream, but each step is as short.
    let publishes = [&publishes[..]; 3].concat();
    assert_eq!(node.send(&publishes).len(), publishes.len());
    assert!(node.work.largest <= MAX_STEP && node.work.total > 3 * MAX_STEP, "{:?}", node.work);

    let mut node = Node::open(&disk.after_kill(), START);
    assert_eq!(node.state("399")["messages"], 80);
    node.reconfigure(|settings| settings.enabled = false);
    node.settle();
    assert!(node.jetstream.streams.is_empty());
    assert!(node.work.largest <= MAX_STEP && node.work.total > 3 * MAX_STEP, "{:?}", node.work);
}

#[test]
fn an_erase_costs_nothing_for_other_streams() {
    assert_independent([20, 200], |streams| {
        let (mut node, publishes) = set_up_file_streams(&TestDisk::default(), streams);
        node.send(&publishes);
        // The first erase also moves all other streams' new messages out of the log.
        node.call("STREAM.MSG.DELETE.7", r#"{"seq":2}"#);
        let erase = Request::api("STREAM.MSG.DELETE.7", "inbox", r#"{"seq":3}"#);
        let (_, work) = run(&mut node, &[erase]);
        assert_eq!(node.state("7")["messages"], 18);
        work
    });
}

#[test]
fn a_burst_to_a_stream_with_many_consumers_takes_many_steps() {
    let node = &mut set_up(MEMORY);
    (0..300).for_each(|n| node.add_consumer("s", &format!("{n}"), ""));
    let (sent, _) = run_long(node, &vec![Request::new("s.x", "ack", ""); 1000]);
    assert!(sent.iter().map(|ack| ack.json()["seq"].as_u64().unwrap()).eq(1..=1000));
    assert_eq!(pending(node, "299"), [1000, 0]);
}

#[test]
fn a_publish_costs_nothing_for_consumers_of_other_subjects() {
    assert_independent([1, 300], |unrelated| {
        let node = &mut set_up(MEMORY);
        (0..unrelated).for_each(|n| add_filtered(node, &format!("{n}"), &format!("s.{n}")));
        run(node, &vec![Request::new("s.x", "", ""); 1000]).1
    });
}

#[test]
fn many_watchers_start_in_many_steps() {
    const KEYS: usize = 5000;
    let node = &mut set_up(&format!(r#"{MEMORY},"max_msgs_per_subject":2"#));
    fill(node, 2 * KEYS, |n| format!("s.{}", n % KEYS));
    let fields =
        r#""deliver_policy":"last_per_subject","filter_subject":"s.>","ack_policy":"none""#;
    let create = |n| {
        let body = consumer_body("s", &format!("{n}"), fields);
        Request::api(&format!("CONSUMER.CREATE.s.{n}"), "inbox", &body)
    };
    let (sent, _) = run(node, &Vec::from_iter((0..100).map(create)));
    assert_eq!(sent.iter().filter(|it| it.json()["num_pending"] == KEYS).count(), 100);
    let pulls = Vec::from_iter((0..100).map(|n| pull("s", &format!("{n}"), 200)));
    assert_eq!(run_long(node, &pulls).0.len(), 100 * 200);
    assert_eq!(pending(node, "99"), [KEYS - 200, 0]);
}

#[test]
fn the_first_message_id_after_a_start_loads_the_others_in_many_steps() {
    let (disk, publish) = (TestDisk::default(), |n, reply| {
        Request::new("s", reply, "").with_header("Nats-Msg-Id", n)
    });
    let mut node = Node::open(&disk, START);
    node.add_stream("near", "");
    node.add_stream("s", r#""retention":"interest""#);
    node.send(&Vec::from_iter((1..=MANY).map(|n| publish(n, ""))));

    let node = &mut Node::open(&disk.after_kill(), START);
    let (sent, _) = run_long(node, &[publish(MANY - 1, "ack"), publish(0, "ack")]);
    assert_eq!([&sent[0].json()["seq"], &sent[1].json()["seq"]], [MANY - 1, MANY + 1]);
    node.now = node.now + 200 * SECOND;
    run(node, &[]);
    assert_eq!(node.send(&[publish(5, "ack")])[0].json()["seq"], MANY + 2);
}

#[test]
fn an_ack_of_all_messages_takes_many_steps() {
    let node = &mut set_up(&format!(r#"{MEMORY},"retention":"interest""#));
    node.add_consumer("s", "c", r#""ack_policy":"all","max_ack_pending":-1"#);
    fill(node, MANY, order);
    let last = deliver(node, "all", MANY - 5);
    assert_eq!(run_long(node, &[Request::new(&last.reply, "confirm", "+ACK")]).0.len(), 1);
    assert_eq!(pending(node, "c"), [5, 0]);
    assert_eq!(node.state("s")["messages"], 5);
}

#[test]
fn a_rollup_takes_many_steps_and_the_next_publish_follows_it() {
    for (scope, left) in [("sub", 3), ("all", 2)] {
        let node = &mut set_up(&format!(r#"{MEMORY},"allow_rollup_hdrs":true"#));
        fill(node, MANY, |n| format!("s.{}", n.min(1)));
        deliver(node, "explicit", 1000);
        let rollup = Request::new("s.1", "ack", "").with_header("Nats-Rollup", scope);
        let info = Request::api("STREAM.INFO.s", "inbox", "");
        let (sent, _) = run_long(node, &[rollup, Request::new("s.1", "ack", ""), info]);
        assert_eq!(sent[2].json()["state"]["messages"], left);
        assert_eq!(pending(node, "c"), [2, left - 2]);
    }
}

#[test]
fn lowering_a_limit_takes_many_steps() {
    for limit in [r#""max_msgs":100"#, r#""max_msgs_per_subject":10"#, r#""max_bytes":1900"#] {
        let node = &mut set_up(MEMORY);
        add_filtered(node, "c", "s.3");
        fill(node, MANY, |n| format!("s.{}", n % 10));
        let info =
            call_long(node, "STREAM.UPDATE.s", &format!(r#"{{"name":"s",{MEMORY},{limit}}}"#));
        assert_eq!(info["state"]["messages"], 100, "{limit}");
        assert_eq!(pending(node, "c"), [10, 0]);
    }
}

#[test]
fn deleting_a_consumer_of_an_interest_stream_takes_many_steps() {
    let node = &mut set_up(&format!(r#"{MEMORY},"retention":"interest""#));
    add_filtered(node, "all", "s.>");
    add_filtered(node, "c", "s.*.7");
    fill(node, MANY, order);
    call_long(node, "CONSUMER.DELETE.s.all", "");
    assert_eq!(node.state("s")["messages"], MANY / 100);
    assert_eq!(pending(node, "c"), [MANY / 100, 0]);
}

#[test]
fn deleting_a_stream_with_many_consumers_takes_many_steps() {
    let node = &mut set_up(MEMORY);
    (0..600).for_each(|n| node.add_consumer("s", &format!("{n}"), ""));
    let pull = |n| Request::api(&format!("CONSUMER.MSG.NEXT.s.{n}"), "pulled", "1");
    node.send(&Vec::from_iter((0..600).map(pull)));
    let (sent, _) = run_long(node, &[Request::api("STREAM.DELETE.s", "inbox", "")]);
    assert_eq!(sent.iter().filter(|sent| sent.status() == Some("409")).count(), 600);
    assert!(!node.subscriptions().iter().any(|pattern| pattern.contains(".s.")));
}

#[test]
fn a_batch_get_takes_many_steps() {
    let node = &mut set_up(&format!(r#"{MEMORY},"allow_direct":true"#));
    fill(node, MANY, order);
    let body = format!(r#"{{"seq":1,"batch":{},"next_by_subj":"s.*.*"}}"#, MANY - 5);
    let (mut sent, _) = run_long(node, &[Request::api("DIRECT.GET.s", "inbox", &body)]);
    assert_eq!(sent.pop().unwrap().header("Nats-Num-Pending"), Some("5"));
    let seqs = sent.iter().map(|it| it.header("Nats-Sequence").unwrap().parse::<usize>().unwrap());
    assert!(seqs.eq(1..=MANY - 5));
}
