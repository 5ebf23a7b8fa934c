//! The batch order that a multi-threaded driver relies on to keep PONG a barrier.

use std::iter;

use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::{Access, Connection, InputStatus, Outbox, ServerState};

/// If the PONG were queued first, another thread could write it before the messages are queued.
#[test]
fn pong_is_queued_after_earlier_messages() {
    let (now, mut out) = (Time::UNIX_EPOCH, Outbox::new());
    let mut state = ServerState::new(Options::default(), [7; 32], now).unwrap();
    let mut connections = [(); 3].map(|()| Connection::accept(&mut state, None, &mut out, now));
    let [first, second, publisher] = connections.each_ref().map(Connection::id);
    let mut destinations = |from: usize, input: &str| {
        let access = Access::Exclusive(&mut state);
        let status = connections[from].handle_input(&mut input.as_bytes(), access, &mut out, now);
        assert_eq!(status, InputStatus::Done);
        iter::from_fn(|| out.poll_batch()).map(|batch| batch.destination()).collect::<Vec<_>>()
    };
    destinations(0, "SUB a 1\r\n");
    destinations(1, "SUB a 1\r\n");
    destinations(2, "CONNECT {\"verbose\":false}\r\n");

    let mut order = destinations(2, "PUB a 0\r\n\r\nPING\r\n");
    assert_eq!(order.pop(), Some(publisher));
    order.sort();
    assert_eq!(order, [first, second]);
}
