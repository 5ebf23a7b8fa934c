//! Who waits for a commit, a read or a flooded stream, and who does not.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use fastrand::Rng;

use super::node::{Node, Request, START, Sent, pull};
use crate::store::StoreJob;
use crate::store::TestDisk;
use crate::types::ConnectionId;

/// The limits on an inbox in unit tests, and the size of a [`burst`].
const PAUSE_AT: usize = 64 << 10;
const REFUSE_AT: usize = 4 << 20;
const BURST: usize = 40_000;

const EXPLICIT: &str = r#""ack_policy":"explicit""#;

/// The file streams `a` and `b`, each with one message and the consumer `c`, and the memory stream
/// `m`.
fn set_up(disk: &TestDisk) -> Node {
    let mut node = Node::open(disk, START);
    node.add_stream("m", r#""storage":"memory""#);
    for name in ["a", "b"] {
        node.add_stream(name, r#""allow_direct":true"#);
        node.add_consumer(name, "c", EXPLICIT);
        node.send(&[Request::new(name, "ack", &format!("first of {name}"))]);
    }
    node
}

fn get(stream: &str, reply: &str, seq: u64) -> Request {
    Request::api(&format!("DIRECT.GET.{stream}"), reply, &format!(r#"{{"seq":{seq}}}"#))
}

fn receivers(sent: &[Sent]) -> Vec<&str> {
    sent.iter().map(|sent| sent.to.as_str()).collect()
}

/// A node whose stream `a` has 100 messages that are only on disk, and whose reads are held back.
fn set_up_cold() -> Node {
    let disk = TestDisk::default();
    let mut node = set_up(&disk);
    node.send(&vec![Request::new("a", "ack", &"x".repeat(200)); 99]);
    let mut node = Node::open(&disk.after_kill(), START);
    node.holds = |job| !job.is_commit();
    node
}

#[test]
fn only_the_stream_of_a_slow_commit_waits_for_it() {
    let mut node = set_up(&TestDisk::default());
    node.holds = StoreJob::is_commit;
    assert!(node.send(&[Request::new("a", "a.ack", "second of a")]).is_empty());
    assert_eq!(node.held_jobs(), 1);

    let info = Request::api("STREAM.INFO.a", "a.info", "");
    assert!(node.send(&[pull("a", "c", 2), get("a", "a.get", 2), info]).is_empty());
    assert_eq!(receivers(&node.send(&[Request::new("m", "m.ack", "")])), ["m.ack"]);
    assert_eq!(node.send(&[pull("b", "c", 1)])[0].payload, "first of b");
    assert_eq!(node.send(&[get("b", "b.get", 1)])[0].payload, "first of b");
    assert!(node.send(&[Request::new("a", "a.last", "")]).is_empty());

    node.holds = |_| false;
    let (pulled, rest): (Vec<_>, _) = node.send(&[]).into_iter().partition(|it| it.to == "pulled");
    assert_eq!(receivers(&rest), ["a.ack", "a.get", "a.info", "a.last"]);
    assert!(pulled.iter().map(|it| &it.payload).eq(["first of a", "second of a"]));
}

#[test]
fn a_failed_commit_gives_errors_only_for_the_streams_that_it_touched() {
    let disk = TestDisk::default();
    let mut node = set_up(&disk);
    node.holds = StoreJob::is_commit;
    node.send(&[Request::new("a", "a.failed", "lost"), get("a", "a.get", 2)]);
    let later = [Request::new("a", "a.later", "lost"), Request::new("b", "b.ack", "kept")];
    assert!(node.send(&later).is_empty());

    disk.fail(0, 1);
    node.holds = |_| false;
    let sent = node.send(&[Request::new("m", "m.ack", "")]);
    assert_eq!(receivers(&sent), ["m.ack", "a.failed", "a.get", "a.later", "b.ack"]);
    assert_eq!(
        sent.iter().map(Sent::is_error).collect::<Vec<_>>(),
        [false, true, false, true, false]
    );
    assert_eq!(sent[2].status(), Some("500"));
    assert_eq!([&node.state("a")["last_seq"], &node.state("b")["last_seq"]], [1, 2]);
}

#[test]
fn a_listing_never_shows_the_changes_of_a_failed_commit() {
    let disk = TestDisk::default();
    let mut node = set_up(&disk);
    // Holds back the reload.
    node.holds = |job| !job.is_commit();
    disk.fail(0, 1);
    let create = Request::api("STREAM.CREATE.new", "create", r#"{"name":"new"}"#);
    let sent = node.send(&[create, Request::api("STREAM.DELETE.a", "delete", "")]);
    assert_eq!(sent.iter().map(Sent::is_error).collect::<Vec<_>>(), [true, true]);

    let reads = [Request::api("STREAM.NAMES", "names", ""), Request::api("STREAM.INFO.a", "a", "")];
    assert!(node.send(&reads).is_empty());
    node.holds = |_| false;
    let sent = node.send(&[]);
    assert_eq!(sent[0].json()["streams"], serde_json::json!(["a", "b", "m"]));
    assert_eq!(sent[1].json()["state"]["messages"], 1);
}

#[test]
fn a_stream_whose_deletion_failed_is_not_reported_missing_while_it_cannot_be_reloaded() {
    let disk = TestDisk::default();
    let mut node = set_up(&disk);
    node.send(&vec![Request::new("a", "ack", &"x".repeat(200)); 99]);
    disk.fail_reads(true);
    disk.fail(0, 1);
    for api in ["STREAM.DELETE.a", "STREAM.DELETE.a", "STREAM.INFO.a"] {
        let sent = node.send(&[Request::api(api, "reply", "")]);
        assert_eq!(sent[0].json()["error"]["err_code"], 10077, "{api}");
    }
    disk.fail_reads(false);
    node.now = node.now + Duration::from_secs(1);
    node.settle();
    assert_eq!(node.state("a")["messages"], 100);
}

#[test]
fn a_confirmed_ack_is_written_first_even_with_a_sync_interval() {
    let disk = TestDisk::default();
    let mut node = set_up(&disk);
    node.reconfigure(|settings| settings.sync_interval = Some(Duration::from_secs(60)));
    let delivery = node.send(&[pull("a", "c", 1)]).remove(0);
    node.holds = StoreJob::is_commit;
    assert!(node.send(&[Request::new(&delivery.reply, "confirm", "+ACK")]).is_empty());
    node.holds = |_| false;
    assert_eq!(receivers(&node.send(&[])), ["confirm"]);
    let info = Node::open(&disk.after_kill(), START).call("CONSUMER.INFO.a.c", "");
    assert_eq!(info["ack_floor"]["stream_seq"], 1);
}

#[test]
fn a_cold_get_delays_neither_publishes_nor_other_gets_of_its_stream() {
    let mut node = set_up_cold();
    let by_api = Request::api("STREAM.MSG.GET.a", "cold.api", r#"{"seq":2}"#);
    let publish = Request::new("a", "ack", "warm");
    let sent = node.send(&[get("a", "cold", 1), by_api, publish, get("a", "warm", 101)]);
    assert_eq!(receivers(&sent), ["ack", "warm"]);

    node.holds = |_| false;
    let sent = node.send(&[]);
    assert_eq!(receivers(&sent), ["cold", "cold.api"]);
    assert_eq!(sent[0].payload, "first of a");
}

#[test]
fn a_consumer_that_waits_for_a_read_delays_no_publish() {
    let mut node = set_up_cold();
    assert_eq!(
        receivers(&node.send(&[pull("a", "c", 101), Request::new("a", "ack", "")])),
        ["ack"]
    );
    node.holds = |_| false;
    assert_eq!(receivers(&node.send(&[])), ["pulled"; 101]);
}

#[test]
fn a_cold_get_is_answered_when_its_stream_is_deleted_meanwhile() {
    let mut node = set_up_cold();
    let sent = node.send(&[get("a", "cold", 1), Request::api("STREAM.DELETE.a", "delete", "")]);
    assert_eq!(receivers(&sent), ["delete", "cold"]);
    assert_eq!(sent[1].status(), Some("503"));
    assert!(!node.jetstream.has_inputs());
}

/// Ten publishes to `a`, with numbered reply subjects.
fn burst(published: &mut usize) -> Vec<Request> {
    *published += 10;
    let publish = |n| Request::new("a", &format!("{n}"), &"x".repeat(BURST / 10));
    (*published - 10..*published).map(publish).collect()
}

#[test]
fn a_flooding_client_is_paused_and_resumed_while_a_neighbour_is_served() {
    let (mut node, mut rng) = (set_up(&TestDisk::default()), Rng::with_seed(1));
    let (mut published, mut acks, mut pauses) = (0, Vec::<String>::new(), 0);
    for _ in 0..400 {
        let was_paused = node.paused.contains(&node.senders.client);
        if !was_paused && published < 200 {
            node.sender = node.senders.client;
            node.step_once(burst(&mut published).iter().map(Request::message));
            pauses += node.paused.len();
        }
        assert!(node.jetstream.inboxes.bytes() < PAUSE_AT + 2 * BURST);

        node.sender = node.senders.route;
        node.step_once([Request::new("m", "near", "").message()]);
        node.advance_any_job(&mut rng);
        let (near, own): (Vec<_>, _) = node.take_sent().into_iter().partition(|it| it.to == "near");
        assert_eq!(near.len(), 1);
        assert!(!own.iter().any(Sent::is_error));
        acks.extend(own.into_iter().map(|sent| sent.to));
    }
    acks.extend(node.send(&[]).into_iter().map(|sent| sent.to));
    assert_eq!(acks, Vec::from_iter((0..published).map(|n| format!("{n}"))));
    assert!(pauses > 1 && node.paused.is_empty() && !node.jetstream.has_inputs());
}

fn flood_from(sender: fn(&Node) -> ConnectionId) {
    let mut node = set_up(&TestDisk::default());
    (node.sender, node.holds) = (sender(&node), StoreJob::is_commit);
    let (mut published, mut refused) = (0, Vec::new());
    while published * BURST / 10 < REFUSE_AT + REFUSE_AT / 4 {
        refused.extend(node.send(&burst(&mut published)));
        assert!(node.paused.is_empty());
        assert!(node.jetstream.inboxes.bytes() < REFUSE_AT + BURST);
    }
    assert!((published / 8..published / 4).contains(&refused.len()), "{}", refused.len());
    assert!(
        refused.iter().all(|it| it.status() == Some("429") && it.json()["error"]["code"] == 429)
    );
    assert_eq!(receivers(&node.send(&[Request::new("m", "near", "")])), ["near"]);

    node.holds = |_| false;
    let acks = node.send(&[]);
    assert!(!acks.iter().any(Sent::is_error));
    assert_eq!(acks.len() + refused.len(), published);
    assert_eq!(node.state("a")["messages"], 1 + acks.len());
}

#[test]
fn a_flood_from_a_link_is_refused_past_the_limit_and_never_paused() {
    flood_from(|node| node.senders.route);
}

#[test]
fn a_flood_from_an_internal_client_is_refused_past_the_limit_and_never_paused() {
    flood_from(|node| node.senders.internal);
}

#[test]
fn a_long_read_keeps_no_more_blocks_than_the_cache_holds() {
    let batch = Request::api("DIRECT.GET.a", "inbox", r#"{"seq":1,"batch":1000}"#);
    let config = r#"{"name":"a","allow_direct":true,"duplicate_window":3600000000000}"#;
    for request in [batch, Request::api("STREAM.UPDATE.a", "inbox", config)] {
        let disk = TestDisk::default();
        let mut node = set_up(&disk);
        node.send(&vec![Request::new("a", "", &"x".repeat(1000)).with_header("Key", 1); 300]);
        let mut node = Node::open(&disk.after_kill(), START);
        node.step_once([request.message()]);
        let mut steps = 0;
        while node.jetstream.has_inputs() {
            node.run_jobs();
            node.step_once([]);
            assert!(node.jetstream.cx.store.cached_bytes() < 100_000);
            steps += 1;
        }
        assert!(steps > 10);
    }
}
