//! Connections with many subscriptions.

use nats_core::parts::{InputStatus, LinkKind, Progress};

use crate::driver::{Driver, LINKS, repeat};

const MANY: usize = 5000;

fn subscribe_many() -> String {
    repeat(MANY, |n| format!("SUB s.{n} {n}\r\n"))
}

#[test]
fn a_read_full_of_subs_yields_when_its_budget_is_spent() {
    let mut server = Driver::new("");
    let (client, input) = (server.log_in(""), subscribe_many() + "PING\r\n");
    assert_eq!(server.step(client, &mut input.as_bytes()), InputStatus::Yield);
    assert!(server.lines(client, "PONG").is_empty());
    server.send(client, "");
    assert_eq!(server.lines(client, "PONG").len(), 1);
    assert_eq!(server.state.router.stats().subscriptions, MANY);
}

#[test]
fn a_client_is_uncounted_at_once_and_its_subscriptions_go_in_slices() {
    let mut server = Driver::new("max_connections: 1");
    let client = server.log_in("");
    server.send(client, &subscribe_many());
    assert_eq!(server.begin_close(client), Progress::Unfinished);
    let next = server.log_in("");
    let router = &server.state.router;
    assert!(router.connections().iter().map(|report| report.id).eq([next]));
    assert_eq!(router.closed_connections()[0].subscriptions, MANY);
    server.finish_close(client);
    assert_eq!(server.state.router.stats().subscriptions, 0);
}

#[test]
fn a_queue_group_picks_no_member_of_a_closing_connection() {
    for kind in [None, Some(LinkKind::Route), Some(LinkKind::Leaf)] {
        let mut server = Driver::new(LINKS);
        let closing = match kind {
            None => server.log_in(""),
            Some(kind) => server.link(kind, "far"),
        };
        let subscribe = |n| match kind {
            None => format!("SUB s.{n} q {n}\r\n"),
            Some(LinkKind::Route | LinkKind::Gateway) => format!("RS+ $G s.{n} q 1\r\n"),
            Some(LinkKind::Leaf) => format!("LS+ s.{n} q 1\r\n"),
        };
        server.send(closing, &repeat(MANY, subscribe));
        let worker = server.log_in("");
        server.send(worker, "SUB s.* q 1\r\n");
        assert_eq!(server.begin_close(closing), Progress::Unfinished);
        // Repeating each subject brings in the fast path.
        server.send(worker, &repeat(400, |n| format!("PUB s.{} 0\r\n\r\n", n / 4)));
        assert_eq!(server.lines(worker, "MSG").len(), 400, "{kind:?}");
        server.finish_close(closing);
    }
}

#[test]
fn a_second_connect_removes_the_subscriptions_in_slices() {
    let mut server = Driver::new("");
    let client = server.log_in("");
    server.send(client, &subscribe_many());
    server.send(client, "CONNECT {\"verbose\":false}\r\nSUB s.1 kept\r\nPUB s.1 0\r\n\r\n");
    assert_eq!(server.lines(client, "MSG"), ["MSG s.1 kept 0"]);
    assert_eq!(server.state.router.stats().subscriptions, 1);
}

#[test]
fn subscriptions_that_reach_their_limit_together_are_removed_in_slices() {
    let mut server = Driver::new("");
    let client = server.log_in("");
    server.send(client, &repeat(MANY, |n| format!("SUB once {n}\r\nUNSUB {n} 1\r\n")));
    server.send(client, "PUB once 0\r\n\r\n");
    assert_eq!(server.lines(client, "MSG").len(), MANY);
    assert_eq!(server.state.router.stats().subscriptions, 0);
}

#[test]
fn a_slice_is_shorter_when_each_removal_is_sent_to_many_leaves() {
    let mut server = Driver::new(LINKS);
    let leaves: Vec<_> =
        (0..20).map(|n| server.link(LinkKind::Leaf, &format!("leaf{n}"))).collect();
    let client = server.log_in("");
    server.send(client, &repeat(250, |n| format!("SUB s.{n} {n}\r\n")));
    assert_eq!(server.begin_close(client), Progress::Unfinished);
    server.finish_close(client);
    assert!(leaves.into_iter().all(|leaf| server.lines(leaf, "LS- s.").len() == 250));
}
