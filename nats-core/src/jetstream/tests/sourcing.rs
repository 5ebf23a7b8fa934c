//! A source whose origin is simulated by the test, and drops messages.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::node::{Node, Sent};
use crate::jetstream::header;
use crate::protocol::Message;
use crate::store::TestDisk;
use crate::store::tests::for_each_seed;
use crate::types::Time;

const FLOW_CONTROL: &[u8] = b"NATS/1.0 100 FlowControl Request\r\n\r\n";

fn set_up(disk: &TestDisk) -> Node {
    let mut node = Node::open(disk, Time::from_unix_nanos(1 << 60));
    node.call(
        "STREAM.CREATE.S",
        r#"{"name":"S","sources":[{"name":"O","external":{"api":"far"}}]}"#,
    );
    node
}

/// Advances the time until the source times out, and returns its next consumer create request.
fn next_request(node: &mut Node) -> Sent {
    node.now = node.now + Duration::from_secs(10);
    node.step(&[]).into_iter().find(|sent| sent.to == "far.CONSUMER.CREATE.O").unwrap()
}

fn config(request: &Sent) -> Value {
    serde_json::from_str::<Value>(&request.payload).unwrap()["config"].take()
}

fn respond(node: &mut Node, request: &Sent, response: &str) -> Vec<Sent> {
    node.step_with([Message::new(request.reply.as_bytes(), response.as_bytes())])
}

/// Accepts the next consumer create request, and returns its deliver subject and start sequence.
fn accept_consumer(node: &mut Node) -> (String, u64) {
    let request = next_request(node);
    respond(node, &request, r#"{"name":"c","config":{"ack_policy":"flow_control"}}"#);
    let config = config(&request);
    (
        config["deliver_subject"].as_str().unwrap().into(),
        config["opt_start_seq"].as_u64().unwrap_or(1),
    )
}

fn request_flow_control(node: &mut Node, subject: &str, reply: &str) -> Vec<Sent> {
    let request = Message::new(subject.as_bytes(), b"").with_headers(FLOW_CONTROL);
    node.step_with([request.with_reply(reply.as_bytes())])
}

#[test]
fn gaps_purges_and_power_cuts_neither_lose_nor_duplicate_messages() {
    for_each_seed(2, |seed| {
        let (disk, mut rng, mut confirmed) = (TestDisk::default(), Rng::with_seed(seed), 0);
        let mut node = set_up(&disk);
        disk.record_power_cuts(seed);
        for _ in 0..12 {
            let (subject, first) = accept_consumer(&mut node);
            let arriving = (0..6).filter(|_| rng.u8(..8) > 0);
            let replies: Vec<_> =
                arriving.map(|n| format!("$JS.ACK.O.c.1.{}.{}.1.0", first + n, n + 1)).collect();
            let message = Message::new(subject.as_bytes(), b"copy");
            node.step_with(replies.iter().map(|reply| message.with_reply(reply.as_bytes())));
            for cut in disk.take_power_cuts() {
                let mut node = Node::open(&cut, node.now);
                let copies = node.call("STREAM.INFO.S", "")["state"]["last_seq"].as_u64().unwrap();
                assert!(copies >= confirmed);
                assert_eq!(accept_consumer(&mut node).1, copies + 1);
            }
            for sent in request_flow_control(&mut node, &subject, "$JS.FC.O.c.x") {
                let seq = header::get(sent.headers.as_bytes(), header::LAST_STREAM);
                confirmed = confirmed.max(seq.and_then(header::parse).unwrap());
            }
            node.call("STREAM.PURGE.S", "");
        }
        assert!(confirmed > 0);
    });
}

#[test]
fn source_retries_without_sourcing_for_an_old_origin() {
    let node = &mut set_up(&TestDisk::default());
    let request = next_request(node);
    assert_eq!(config(&request)["sourcing"], true);
    let error = r#"{"error":{"code":400,"err_code":10025,"description":"invalid JSON"}}"#;
    let again = respond(node, &request, error).remove(0);
    assert_eq!(config(&again)["sourcing"], Value::Null);
    assert_ne!(config(&again)["name"], config(&request)["name"]);
    assert!(!again.headers.contains(header::REQUIRED_LEVEL));
}

#[test]
fn source_responds_only_to_flow_control_subjects() {
    let node = &mut set_up(&TestDisk::default());
    let (subject, _) = accept_consumer(node);
    let mut responses_to = |reply| {
        let sent = request_flow_control(node, &subject, reply);
        sent.into_iter().map(|sent| sent.to).collect::<Vec<_>>()
    };
    assert_eq!(responses_to("$JS.FC.O.c.x"), ["$JS.FC.O.c.x"]);
    assert_eq!(responses_to("$JS.API.STREAM.PURGE.S"), [""; 0]);
}
