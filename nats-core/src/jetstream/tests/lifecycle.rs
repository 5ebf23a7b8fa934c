//! Streams that are deleted, undone or stopped while they have tasks and waiting inputs.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::node::{Node, Request, START, consumer_body, pull};
use crate::store::TestDisk;
use crate::store::tests::for_each_seed;

/// Random requests about three streams. Only an API request has the reply subject `reply`.
fn requests(rng: &mut Rng, reply: &str) -> Vec<Request> {
    let (stream, consumer) = (["a", "b", "c"][rng.usize(..3)], ["x", "y"][rng.usize(..2)]);
    let api = |api: &str, body: &str| vec![Request::api(api, reply, body)];
    let config = format!(
        r#"{{"name":"{stream}","subjects":["{stream}.>","{stream}{}"],"allow_direct":true,
        "retention":"{}","max_msgs":{},"max_bytes":{}}}"#,
        rng.u8(..3),
        if stream == "a" { "interest" } else { "limits" },
        [5, 1000][rng.usize(..2)],
        rng.u32(100_000..200_000),
    );
    match rng.u8(..24) {
        0..3 => api(&format!("STREAM.CREATE.{stream}"), &config),
        3 => api(&format!("STREAM.UPDATE.{stream}"), &config),
        4 => api(&format!("STREAM.DELETE.{stream}"), ""),
        5 => api(&format!("STREAM.PURGE.{stream}"), &format!(r#"{{"filter":"{stream}.*.1"}}"#)),
        6 => api(&format!("STREAM.PURGE.{stream}"), ["", r#"{"keep":3}"#][rng.usize(..2)]),
        7..10 => {
            let last = if consumer == "x" { 1 } else { rng.u8(..2) };
            let fields = format!(r#""ack_policy":"all","filter_subject":"{stream}.*.{last}""#);
            api(
                &format!("CONSUMER.CREATE.{stream}.{consumer}"),
                &consumer_body(stream, consumer, &fields),
            )
        }
        10 => api(&format!("CONSUMER.DELETE.{stream}.{consumer}"), ""),
        11 => api(["STREAM.LIST", "INFO"][rng.usize(..2)], ""),
        12 => api(&format!("STREAM.INFO.{stream}"), r#"{"subjects_filter":">"}"#),
        13 => api(&format!("STREAM.MSG.GET.{stream}"), &format!(r#"{{"seq":{}}}"#, rng.u8(1..))),
        14 => api(&format!("STREAM.MSG.DELETE.{stream}"), &format!(r#"{{"seq":{}}}"#, rng.u8(1..))),
        15 => {
            api(&format!("DIRECT.GET.{stream}"), &format!(r#"{{"last_by_subj":"{stream}.*.0"}}"#))
        }
        16..19 => vec![pull(stream, consumer, rng.usize(1..100))],
        _ => (0..rng.usize(..100))
            .map(|_| {
                let subject = format!("{stream}.{}.{}", rng.u8(..), rng.u8(..2));
                Request::new(&subject, "", "data").with_header("Nats-Msg-Id", rng.u16(..))
            })
            .collect(),
    }
}

/// The state that must not depend on how the server got there.
fn summary(node: &mut Node) -> Vec<Value> {
    let mut account = node.call("INFO", "");
    let mut all = Vec::from(
        ["storage", "reserved_storage", "streams", "consumers"].map(|it| account[it].take()),
    );
    all.push(node.subscriptions().into());
    for stream in node.call("STREAM.LIST", "")["streams"].as_array().unwrap() {
        all.extend([stream["config"].clone(), stream["state"]["messages"].clone()]);
        let list =
            node.call(&format!("CONSUMER.LIST.{}", stream["config"]["name"].as_str().unwrap()), "");
        for consumer in list["consumers"].as_array().unwrap() {
            all.push(consumer["config"].clone());
            // After a change of filter, as for `y`, the counts depend on state that is not stored.
            if consumer["name"] == "x" {
                all.extend(["num_pending", "num_ack_pending"].map(|it| consumer[it].clone()));
            }
        }
    }
    all
}

#[test]
fn after_failures_and_account_changes_the_state_equals_that_after_a_restart() {
    for_each_seed(6, |seed| {
        let (disk, rng) = (TestDisk::default(), &mut Rng::with_seed(seed));
        let (mut node, mut unanswered, mut acks) =
            (Node::open(&disk, START), BTreeSet::new(), Vec::new());
        let receive = |node: &mut Node, unanswered: &mut BTreeSet<_>, acks: &mut Vec<_>| {
            for sent in node.take_sent() {
                match sent.to.as_str() {
                    "pulled" if sent.status().is_some() => {}
                    "pulled" => acks.push(Request::new(&sent.reply, "", "+ACK")),
                    to => assert!(unanswered.remove(to), "{sent:?} is a second answer"),
                }
            }
        };
        for step in 0..300 {
            node.now = node.now + Duration::from_millis(rng.u64(..300));
            match rng.u8(..60) {
                0..3 => disk.fail(rng.u64(..8), rng.u64(1..4)),
                3 => disk.fail_reads(true),
                4..16 => disk.fail_reads(false),
                16 => node.reconfigure(|settings| settings.enabled = false),
                17..40 => node.reconfigure(|settings| settings.enabled = true),
                _ => {}
            }
            let mut inputs = Vec::from_iter(acks.drain(..).filter(|_| rng.u8(..8) == 0));
            for reply in (0..rng.usize(..4)).map(|n| format!("{step}.{n}")) {
                inputs.extend(requests(rng, &reply));
                if inputs
                    .last()
                    .is_some_and(|it| it.reply == reply && node.has_subscriber(&it.subject))
                {
                    unanswered.insert(reply);
                }
            }
            node.step_once(inputs.iter().map(Request::message));
            for _ in 0..rng.usize(..12) {
                node.advance_any_job(rng);
                if node.is_due() && rng.bool() {
                    node.step_once([]);
                }
            }
            receive(&mut node, &mut unanswered, &mut acks);
        }
        disk.fail(0, 0);
        disk.fail_reads(false);
        node.reconfigure(|settings| settings.enabled = true);
        for _ in 0..4 {
            node.now = node.now + Duration::from_secs(1);
            node.settle();
        }
        receive(&mut node, &mut unanswered, &mut acks);
        assert_eq!(unanswered, BTreeSet::new());
        assert!(node.paused.is_empty() && !node.jetstream.has_inputs());
        let running = summary(&mut node);
        assert_eq!(running, summary(&mut Node::open(&disk.after_kill(), node.now)));
    });
}

#[test]
fn a_purge_is_completed_when_its_account_loses_jetstream_meanwhile() {
    let mut node = Node::open(&TestDisk::default(), START);
    node.add_stream("s", r#""storage":"memory","subjects":["s.*"]"#);
    node.send(&Vec::from_iter((0..5000).map(|n| Request::new(&format!("s.{}", n % 2), "", ""))));
    node.step_once([Request::api("STREAM.PURGE.s", "", r#"{"filter":"s.1"}"#).message()]);
    assert!(node.jetstream.has_inputs());
    for is_enabled in [false, true] {
        node.reconfigure(|settings| settings.enabled = is_enabled);
        node.settle();
    }
    assert_eq!(node.state("s")["messages"], 2500);
}

#[test]
fn a_stream_comes_back_when_its_deletion_and_its_replacement_are_undone() {
    let disk = TestDisk::default();
    let mut node = Node::open(&disk, START);
    node.add_stream("s", "");
    node.send(&[Request::new("s", "", "")]);
    disk.fail(0, 1);
    let create = Request::api("STREAM.CREATE.s", "inbox", r#"{"name":"s"}"#);
    let sent = node.send(&[Request::api("STREAM.DELETE.s", "inbox", ""), create]);
    assert!(sent.len() == 2 && sent.iter().all(|it| it.is_error()));
    assert_eq!(node.state("s")["messages"], 1);
}
