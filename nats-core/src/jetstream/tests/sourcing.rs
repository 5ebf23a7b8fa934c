//! A source whose origin is played by the test, and loses messages.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::node::{Node, Sent};
use crate::jetstream::header;
use crate::protocol::Message;
use crate::store::sim::{SimDisk, for_each_seed};
use crate::types::Time;

const FLOW_CONTROL: &[u8] = b"NATS/1.0 100 FlowControl Request\r\n\r\n";

fn set_up(disk: &SimDisk) -> Node {
    let mut node = Node::open(disk, Time::from_unix_nanos(1 << 60));
    node.call(
        "STREAM.CREATE.S",
        r#"{"name":"S","sources":[{"name":"O","external":{"api":"far"}}]}"#,
    );
    node
}

/// Lets the source give up on what it had, and gives its next request.
fn next_request(node: &mut Node) -> Sent {
    node.now = node.now + Duration::from_secs(10);
    node.step(&[]).into_iter().find(|sent| sent.to == "far.CONSUMER.CREATE.O").unwrap()
}

fn config(request: &Sent) -> Value {
    serde_json::from_str::<Value>(&request.payload).unwrap()["config"].take()
}

fn answer(node: &mut Node, request: &Sent, answer: &str) -> Vec<Sent> {
    node.take([Message::new(request.reply.as_bytes(), answer.as_bytes())])
}

/// Grants the next consumer, and gives its subject and first sequence.
fn grant(node: &mut Node) -> (String, u64) {
    let request = next_request(node);
    answer(node, &request, r#"{"name":"c","config":{"ack_policy":"flow_control"}}"#);
    let config = config(&request);
    (
        config["deliver_subject"].as_str().unwrap().into(),
        config["opt_start_seq"].as_u64().unwrap_or(1),
    )
}

fn ask_for_flow_control(node: &mut Node, subject: &str, reply: &str) -> Vec<Sent> {
    let request = Message::new(subject.as_bytes(), b"").with_headers(FLOW_CONTROL);
    node.take([request.with_reply(reply.as_bytes())])
}

#[test]
fn gaps_purges_and_power_cuts_lose_and_double_nothing() {
    for_each_seed(2, |seed| {
        let (disk, mut rng, mut confirmed) = (SimDisk::default(), Rng::with_seed(seed), 0);
        let mut node = set_up(&disk);
        disk.record_power_cuts(seed);
        for _ in 0..12 {
            let (subject, first) = grant(&mut node);
            let arriving = (0..6).filter(|_| rng.u8(..8) > 0);
            let replies: Vec<_> =
                arriving.map(|n| format!("$JS.ACK.O.c.1.{}.{}.1.0", first + n, n + 1)).collect();
            let message = Message::new(subject.as_bytes(), b"copy");
            node.take(replies.iter().map(|reply| message.with_reply(reply.as_bytes())));
            for cut in disk.take_power_cuts() {
                let mut node = Node::open(&cut, node.now);
                let copies = node.call("STREAM.INFO.S", "")["state"]["last_seq"].as_u64().unwrap();
                assert!(copies >= confirmed);
                assert_eq!(grant(&mut node).1, copies + 1);
            }
            for sent in ask_for_flow_control(&mut node, &subject, "$JS.FC.O.c.x") {
                let seq = header::get(sent.headers.as_bytes(), header::LAST_STREAM);
                confirmed = confirmed.max(seq.and_then(header::parse).unwrap());
            }
            node.call("STREAM.PURGE.S", "");
        }
        assert!(confirmed > 0);
    });
}

#[test]
fn an_origin_from_before_sourcing_consumers_is_asked_in_its_own_terms() {
    let node = &mut set_up(&SimDisk::default());
    let request = next_request(node);
    assert_eq!(config(&request)["sourcing"], true);
    let refusal = r#"{"error":{"code":400,"err_code":10025,"description":"invalid JSON"}}"#;
    let again = answer(node, &request, refusal).remove(0);
    assert_eq!(config(&again)["sourcing"], Value::Null);
    assert_ne!(config(&again)["name"], config(&request)["name"]);
    assert!(!again.headers.contains(header::REQUIRED_LEVEL));
}

#[test]
fn a_feed_answers_on_no_subject_but_those_of_flow_control() {
    let node = &mut set_up(&SimDisk::default());
    let (subject, _) = grant(node);
    let mut answered = |reply| {
        let sent = ask_for_flow_control(node, &subject, reply);
        sent.into_iter().map(|sent| sent.to).collect::<Vec<_>>()
    };
    assert_eq!(answered("$JS.FC.O.c.x"), ["$JS.FC.O.c.x"]);
    assert_eq!(answered("$JS.API.STREAM.PURGE.S"), [""; 0]);
}
