//! A client that publishes and disconnects without reading.

use std::time::Duration;

use nats_core::config::Options;
use nats_core::{CloseReason, ConnectionId, Server, Time};

const START: Time = Time::UNIX_EPOCH;

/// A server with a subscriber, and a client whose first write has failed.
fn after_a_failed_write() -> (Server, ConnectionId, ConnectionId) {
    let mut server = Server::new(Options::default(), [7; 32], START).unwrap();
    let [subscriber, publisher] = [(); 2].map(|()| server.accept(None, START));
    server.handle_input(subscriber, b"SUB a 1\r\n", START);
    server.take_output(subscriber, START);
    server.write_with(publisher, START, |_| None);
    (server, subscriber, publisher)
}

#[test]
fn input_is_processed_after_a_failed_write() {
    let (mut server, subscriber, publisher) = after_a_failed_write();
    for second in 1..=5 {
        let now = START + Duration::from_secs(second);
        server.handle_timeout(now);
        server.handle_input(publisher, b"PUB a 1\r\n!\r\n", now);
        assert_eq!(server.take_output(subscriber, now), b"MSG a 1 1\r\n!\r\n");
    }
    server.handle_close(publisher, CloseReason::ClientClosed, START + Duration::from_secs(5));
    assert!(!server.is_open(publisher));
}

#[test]
fn idle_connection_is_closed_after_a_failed_write() {
    let (mut server, _, publisher) = after_a_failed_write();
    let due = server.poll_timeout().unwrap();
    assert_eq!(due - START, Duration::from_secs(2));
    server.handle_timeout(due);
    assert!(!server.is_open(publisher));
}
