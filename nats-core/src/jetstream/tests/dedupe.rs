//! Duplicate detection across power cuts and disk failures, in a stream that retains no messages.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::node::Node;
use crate::protocol::{Message, json};
use crate::store::TestDisk;
use crate::store::tests::for_each_seed;
use crate::types::Time;

const START: Time = Time::from_unix_nanos(1 << 60);
const WINDOW: Duration = Duration::from_secs(120);
const SECOND: Duration = Duration::from_secs(1);

fn set_up(disk: &TestDisk) -> Node {
    let mut node = Node::open(disk, START);
    node.call("STREAM.CREATE.s", r#"{"name":"s","retention":"interest"}"#);
    node
}

/// Publishes a message with each of `ids` in one step, and returns the publish acks.
fn publish(node: &mut Node, ids: &[u64]) -> Vec<Value> {
    let blocks: Vec<_> =
        ids.iter().map(|id| format!("NATS/1.0\r\nNats-Msg-Id: {id}\r\n\r\n")).collect();
    let messages = (blocks.iter())
        .map(|block| Message::new(b"s", b"").with_headers(block.as_bytes()).with_reply(b"inbox"));
    let sent = node.step_with(messages);
    assert_eq!(sent.len(), ids.len());
    sent.iter().map(|it| serde_json::from_str(&it.payload).unwrap()).collect()
}

fn stored_streams(node: &Node) -> usize {
    node.jetstream.cx.store.streams().count()
}

#[test]
fn exactly_the_acked_ids_in_the_window_are_duplicates_despite_disk_faults() {
    for_each_seed(4, |seed| {
        let (mut disk, mut rng) = (TestDisk::default(), Rng::with_seed(seed));
        let mut node = set_up(&disk);
        let (mut acknowledged, mut duplicates, mut errors) = (BTreeMap::new(), 0, 0);
        for _ in 0..400 {
            node.now = node.now + Duration::from_millis(rng.u64(..4000));
            match rng.u8(..20) {
                0..2 => disk.fail(rng.u64(..6), 1),
                2 => disk.set_capacity(Some(disk.used())),
                3..8 => disk.set_capacity(None),
                // A failed commit that has not been erased from the disk yet may reappear after a
                // power cut.
                8..10 if node.jetstream.fault().is_none() => {
                    disk = disk.after_power_cut(rng.u64(..));
                    node = Node::open(&disk, node.now);
                }
                _ => {}
            }
            let ids: Vec<_> = (0..rng.usize(1..6)).map(|_| rng.u64(..300)).collect();
            for (id, response) in ids.iter().zip(publish(&mut node, &ids)) {
                if response["error"] != Value::Null {
                    errors += 1;
                    continue;
                }
                let earlier = acknowledged.get(id).filter(|(_, time)| *time + WINDOW > node.now);
                assert_eq!(response["duplicate"] == true, earlier.is_some(), "id {id}");
                match earlier {
                    Some((seq, _)) => {
                        assert_eq!(response["seq"], *seq);
                        duplicates += 1;
                    }
                    None => {
                        acknowledged.insert(*id, (response["seq"].as_u64().unwrap(), node.now));
                    }
                }
            }
        }
        assert!(duplicates > 0 && errors > 0);
    });
}

#[test]
fn ids_use_disk_space_only_during_the_duplicate_window() {
    let disk = TestDisk::default();
    let mut node = set_up(&disk);
    let mut sizes = Vec::new();
    for round in 0..100 {
        node.now = node.now + WINDOW / 10;
        publish(&mut node, &Vec::from_iter(round * 600..(round + 1) * 600));
        sizes.push(disk.used());
    }
    let of_one_window = 10 * 600 * 32;
    assert!(sizes.iter().all(|&size| size < 3 * of_one_window), "{sizes:?}");

    // No publisher uses an id after this restart, so the journal is never loaded.
    let mut node = Node::open(&disk.after_kill(), node.now);
    assert_eq!(stored_streams(&node), 2);
    node.now = node.now + WINDOW + SECOND * 2;
    assert!(node.jetstream.poll_timeout().is_some_and(|due| due <= node.now));
    node.step(&[]);
    assert_eq!(stored_streams(&node), 1);
}

#[test]
fn ids_that_are_only_in_stored_messages_are_saved_at_the_next_start() {
    let disk = TestDisk::default();
    let mut node = Node::open(&disk, START);
    node.call("STREAM.CREATE.s", r#"{"name":"s"}"#);
    publish(&mut node, &[1, 2]);
    // Convert the stream to the format of a release without journals.
    let cx = &mut node.jetstream.cx;
    let (id, saved) = cx.store.streams().next().unwrap();
    let mut definition: Value = serde_json::from_slice(saved).unwrap();
    definition.as_object_mut().unwrap().remove("has_saved_ids").unwrap();
    cx.store.update_stream(id, crate::store::Storage::File, &json::to_vec(&definition));
    cx.id_journals.delete(id, &mut cx.store);
    node.step(&[]);

    let disk = disk.after_kill();
    Node::open(&disk, START).call("STREAM.PURGE.s", "");
    let responses = publish(&mut Node::open(&disk.after_kill(), START), &[2, 3]);
    assert_eq!([&responses[0]["seq"], &responses[1]["seq"]], [2, 3]);
}

#[test]
fn a_clock_that_was_set_back_between_runs_keeps_ids_for_one_more_window() {
    let disk = TestDisk::default();
    publish(&mut set_up(&disk), &[1]);
    let (disk, earlier) = (disk.after_kill(), Time::from_unix_nanos(1 << 59));
    assert_eq!(publish(&mut Node::open(&disk, earlier), &[1])[0]["duplicate"], true);
    let mut node = Node::open(&disk.after_kill(), earlier + WINDOW + SECOND * 2);
    assert_eq!(stored_streams(&node), 1);
    assert_eq!(publish(&mut node, &[1])[0]["seq"], 2);
}
