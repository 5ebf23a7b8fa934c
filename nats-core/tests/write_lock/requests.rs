//! Requests whose reply subjects are recorded need only the read lock.

use std::thread;

use nats_core::ConnectionId;
use nats_core::parts::{
    Access, Connection, InputStatus, InternalClient, LinkKind, Outbox, SendQueue, set_thread_yield,
};
use nats_core::protocol::Message;

use crate::driver::{Driver, NOW, repeat};

const CONFIG: &str = "leafnodes { port: 7422 }
    accounts {
        A { users: [{user: a, password: p, permissions: { allow_responses: true }}, {user: asker, password: p}]
            exports: [{service: help}] }
        B { users: [{user: b, password: p}], imports: [{service: {account: A, subject: help}}] }
    }";

/// The reply subjects of the messages that `id` has received.
fn replies(server: &mut Driver, id: ConnectionId) -> Vec<String> {
    server.lines(id, "MSG").iter().map(|line| line.split(' ').nth(3).unwrap().into()).collect()
}

#[test]
fn requests_and_responses_with_a_reply_subject_take_no_write_lock() {
    for user in ["asker", "b"] {
        let mut server = Driver::new(CONFIG);
        let (responder, requester) = (server.log_in("a"), server.log_in(user));
        server.send(responder, "SUB help 1\r\nSUB back 2\r\n");
        server.send(requester, "SUB inbox 1\r\n");
        let write_locks = server.write_locks;

        server.send(requester, "PUB help inbox 0\r\n\r\n");
        let reply = &replies(&mut server, responder)[0];
        server.send(responder, &format!("PUB {reply} back 0\r\n\r\n"));
        let reply = &replies(&mut server, requester)[0];
        server.send(requester, &format!("PUB {reply} 0\r\n\r\n"));
        assert_eq!(server.lines(responder, "MSG"), ["MSG back 2 0"]);
        assert_eq!(server.write_locks, write_locks);
    }
}

#[test]
fn requests_to_and_from_a_leaf_take_no_write_lock() {
    let mut server = Driver::new(CONFIG);
    let [responder, requester] = ["a", "b"].map(|user| {
        let leaf = server.accept_link(LinkKind::Leaf);
        let interest = if user == "a" { "help" } else { "inbox" };
        server.send(
            leaf,
            &format!("CONNECT {{\"user\":\"{user}\",\"pass\":\"p\"}}\r\nLS+ {interest}\r\n"),
        );
        leaf
    });
    let write_locks = server.write_locks;
    server.send(requester, "LMSG help inbox 0\r\n\r\n");
    let request = &server.lines(responder, "MSG")[0];
    server.send(responder, &format!("LMSG {} 0\r\n\r\n", request.split(' ').nth(2).unwrap()));
    assert_eq!(server.lines(requester, "MSG"), ["LMSG inbox 0"]);
    assert_eq!(server.write_locks, write_locks);
}

#[test]
fn a_request_of_an_internal_client_takes_no_write_lock() {
    let mut server = Driver::new(CONFIG);
    let responder = server.log_in("a");
    server.send(responder, "SUB help 1\r\n");
    let mut client = server.write(|state, out| InternalClient::open(&mut state.router, out, NOW));
    let (router, mut queue, mut out) = (&server.state.router, SendQueue::default(), Outbox::new());
    let mut request = Message::new(b"help", b"");
    request.reply = Some(b"inbox");
    queue.publish(router.account_id("B").unwrap(), request);
    assert_eq!(client.send(&mut queue, Access::Shared(router), &mut out, NOW), InputStatus::Done);
    assert_eq!(out.poll_batch().map(|batch| batch.destination()), Some(responder));
}

#[test]
fn requests_from_several_threads_can_each_be_answered_once() {
    const THREADS: usize = 4;
    const REQUESTS: usize = 500;
    set_thread_yield(thread::yield_now);
    let mut server = Driver::new(CONFIG);
    let (responder, inbox) = (server.log_in("a"), server.log_in("b"));
    server.send(responder, "SUB help 1\r\n");
    server.send(inbox, "SUB inbox.* 1\r\n");
    let requesters = [(); THREADS].map(|()| {
        server.write(|state, out| {
            let mut requester = Connection::accept(state, None, out, NOW);
            let mut input = &b"CONNECT {\"verbose\":false,\"user\":\"b\",\"pass\":\"p\"}\r\n"[..];
            let _ = requester.handle_input(&mut input, Access::Exclusive(state), out, NOW);
            requester
        })
    });
    let (state, requests) =
        (&server.state, repeat(REQUESTS, |n| format!("PUB help inbox.{n} 0\r\n\r\n")));
    let request = |mut requester: Connection| {
        let (mut input, mut out) = (requests.as_bytes(), Outbox::new());
        let status = requester.handle_input(&mut input, Access::Shared(state), &mut out, NOW);
        assert_eq!(status, InputStatus::Done);
        out
    };
    let outboxes = thread::scope(|scope| {
        requesters.map(|it| scope.spawn(move || request(it))).map(|thread| thread.join().unwrap())
    });
    for outbox in outboxes {
        server.write(|_, out| *out = outbox);
    }
    for reply in replies(&mut server, responder) {
        server.send(responder, &format!("PUB {reply} 0\r\n\r\n").repeat(2));
    }
    assert_eq!(server.lines(inbox, "MSG").len(), THREADS * REQUESTS);
    assert_eq!(server.lines(responder, "-ERR").len(), THREADS * REQUESTS);
}
