//! Files of nats-server that are damaged, or that natsd cannot take.

use std::fs;
use std::path::PathBuf;

use natsd_e2e::{Api, Process, Target};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{assert_nothing_is_written, fixture_store, launch_on};

/// The length of each message's record in the fixture, and the offset of its payload.
const RECORD: usize = 48;
const PAYLOAD: usize = 32;

fn stream_file(dir: &TempDir, name: &str) -> PathBuf {
    dir.path().join("jetstream/A/streams/ORDERS").join(name)
}

fn edit(dir: &TempDir, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(stream_file(dir, name)).unwrap();
    change(&mut bytes);
    fs::write(stream_file(dir, name), bytes).unwrap();
}

fn start(dir: &TempDir) -> (Process, Value) {
    let natsd = launch_on(Target::Tokio, dir.path(), "").start();
    let state = natsd.client().call("STREAM.INFO.ORDERS", Value::Null)["state"].take();
    (natsd, state)
}

#[test]
fn flipped_bit_costs_one_message_which_is_reported_by_its_sequence() {
    // The offsets are in the record's length, sequence, subject, payload and checksum.
    for (offset, has_index) in
        [0, 4, 24, PAYLOAD, RECORD - 1].into_iter().zip([true, false].into_iter().cycle())
    {
        let dir = fixture_store();
        edit(&dir, "msgs/1.blk", |block| block[8 * RECORD + offset] ^= 4);
        if !has_index {
            fs::remove_file(stream_file(&dir, "msgs/index.db")).unwrap();
        }
        let (mut natsd, state) = start(&dir);
        let line = natsd.wait_for_log("found damage");
        assert!(
            line.contains("\"A\" > \"ORDERS\"") && line.ends_with("lost: sequence 9"),
            "{line}"
        );
        assert_eq!(
            [&state["messages"], &state["last_seq"], &state["lost"]["msgs"]],
            [&json!(18), &json!(20), &json!([9])]
        );
        natsd.restart();
        natsd.wait_for_log("They were damaged");
    }
}

#[test]
fn truncated_or_missing_block_is_reported_and_its_sequences_are_not_reused() {
    let truncate = |dir: &TempDir| edit(dir, "msgs/1.blk", |block| block.truncate(16 * RECORD + 7));
    let remove = |dir: &TempDir| fs::remove_file(stream_file(dir, "msgs/1.blk")).unwrap();
    for (damage, lost) in
        [(&truncate as &dyn Fn(&TempDir), "17 to 20"), (&remove, "1 to 4, 6 to 20")]
    {
        let dir = fixture_store();
        damage(&dir);
        let (natsd, _) = start(&dir);
        natsd.wait_for_log(&format!("lost: sequence {lost}"));
        assert_eq!(natsd.client().request("orders.new", "").json()["seq"], 21);
    }
}

#[test]
fn damaged_index_loses_nothing() {
    let dir = fixture_store();
    edit(&dir, "msgs/index.db", |index| index[3] ^= 1);
    let (natsd, state) = start(&dir);
    assert_eq!(state["messages"], 19);
    assert!(!natsd.log().contains("damage"));
}

#[test]
fn consumer_with_damaged_progress_is_reported_and_delivers_everything_again() {
    let dir = fixture_store();
    edit(&dir, "obs/billing/o.dat", |state| state.truncate(4));
    let (natsd, _) = start(&dir);
    natsd.wait_for_log("damage in consumer \"billing\" of stream \"A\" > \"ORDERS\": its progress");
    assert_eq!(natsd.client().ok("CONSUMER.INFO.ORDERS.billing", Value::Null)["num_pending"], 19);
}

#[test]
fn stream_with_unreadable_settings_is_reported() {
    let dir = fixture_store();
    edit(&dir, "meta.inf", |settings| settings.truncate(40));
    let (natsd, state) = start(&dir);
    natsd.wait_for_log("damage in stream \"A\" > \"ORDERS\": its settings");
    assert_eq!(state, Value::Null);
}

#[test]
fn unknown_setting_and_lone_replica_are_refused_before_anything_is_written() {
    let cases = [
        ("\"num_replicas\":1,\"from_2_99\":true", "unknown field \"from_2_99\""),
        ("\"num_replicas\":3", "is replicated"),
    ];
    for (replacement, error) in cases {
        let dir = fixture_store();
        edit(&dir, "meta.inf", |it| {
            *it = str::from_utf8(it).unwrap().replace("\"num_replicas\":1", replacement).into()
        });
        let log = launch_on(Target::Tokio, dir.path(), "").expect_startup_failure();
        assert!(log.contains("\"ORDERS\"") && log.contains(error), "{log}");
        assert_nothing_is_written(dir.path());
    }
}
