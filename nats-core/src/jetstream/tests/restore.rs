//! The memory limit of restores.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use super::node::Node;
use crate::jetstream::backup::STATE_ENTRY;
use crate::jetstream::backup::archive::{END, Writer};
use crate::protocol::Message;
use crate::s2;
use crate::store::StoredMessage;
use crate::store::TestDisk;
use crate::types::Time;

const LIMIT: usize = 1 << 20;

fn begin(node: &mut Node, name: &str) -> String {
    let reply = node.call(&format!("STREAM.RESTORE.{name}"), r#"{"config":{}}"#);
    reply["deliver_subject"].as_str().unwrap().into()
}

fn send(node: &mut Node, subject: &str, chunk: &[u8]) -> String {
    node.step_with([Message::new(subject.as_bytes(), chunk).with_reply(b"inbox")]).remove(0).payload
}

/// A small archive that decompresses to `size` bytes of an incomplete entry.
fn incomplete_archive(size: usize) -> Vec<u8> {
    let head = postcard::to_extend(&[1_u64, 0, 1, 0, 64 << 20], b"NATSARC1".to_vec()).unwrap();
    let mut archive = s2::START.into();
    s2::encode(&[head, vec![0; size]].concat(), s2::Level::Fast, &mut archive);
    archive
}

#[test]
fn restores_share_a_memory_limit_and_the_largest_is_aborted() {
    let mut node = Node::open(&TestDisk::default(), Time::from_unix_nanos(1 << 60));
    node.jetstream.cx.capacity.memory = 4 * LIMIT as u64;
    let [large, medium, small] = ["L", "M", "S"].map(|name| begin(&mut node, name));
    assert_eq!(send(&mut node, &large, &incomplete_archive(LIMIT / 4 * 3)), "");
    assert_eq!(send(&mut node, &medium, &incomplete_archive(LIMIT / 2)), "");
    assert!(send(&mut node, &large, b"more").contains("restores take too much memory"));

    let mut archive = Writer::new();
    archive.push(&StoredMessage { subject: STATE_ENTRY.as_bytes(), payload: b"{}", ..END });
    archive.push(&END);
    assert_eq!(send(&mut node, &small, &archive.output), "");
    assert!(send(&mut node, &small, b"").contains("created"));
    assert_eq!(node.call("STREAM.NAMES", "")["total"], 1);
}
