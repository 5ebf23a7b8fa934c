//! `max_pending_total` in the single-threaded server.

use std::iter;
use std::time::Duration;

use nats_core::config::Options;
use nats_core::{ConnectionId, Event, Server, Time};

const START: Time = Time::UNIX_EPOCH;

fn options(total: &str) -> Options {
    format!("max_pending_total: {total}, write_deadline: '1h'").parse().unwrap()
}

fn subscriber(server: &mut Server) -> ConnectionId {
    let id = server.accept(None, START);
    server.handle_input(id, b"CONNECT {\"verbose\":false}\r\nSUB a 1\r\n", START);
    server.take_output(id, START);
    id
}

/// Sends `count` messages of 1 KiB to 200 subscribers whose sockets are full, and to one that
/// reads.
fn flood(server: &mut Server, count: u64) {
    let stalled: Vec<_> = (0..200).map(|_| subscriber(server)).collect();
    let healthy = subscriber(server);
    let payload = "x".repeat(1024);
    for millis in 0..count {
        let now = START + Duration::from_millis(millis);
        server.handle_input(healthy, format!("PUB a 1024\r\n{payload}\r\n").as_bytes(), now);
        let expected = format!("MSG a 1 1024\r\n{payload}\r\n");
        assert!(server.take_output(healthy, now) == expected.as_bytes());
        stalled.iter().for_each(|&id| server.write_with(id, now, |_| Some(0)));
    }
}

#[test]
fn subscribers_that_never_read_are_closed_and_the_log_names_the_limit() {
    let mut server = Server::new(options("4MB"), [7; 32], START).unwrap();
    flood(&mut server, 256);
    // Each open one holds 256 KiB, of which 16 would fill the limit.
    let closed = server.stats().slow_consumers;
    assert!((184..200).contains(&closed), "{closed}");
    let names_limit = |event: &Event| matches!(event, Event::Log { line, .. } if line.contains("MaxPendingTotal of 4194304"));
    assert_eq!(iter::from_fn(|| server.poll_event()).filter(names_limit).count() as u64, closed);
}

#[test]
fn reload_with_a_lower_limit_closes_subscribers_at_once() {
    let mut server = Server::new(options("64MB"), [7; 32], START).unwrap();
    flood(&mut server, 64);
    assert_eq!(server.stats().slow_consumers, 0);
    server.reload(&options("1MB"), START + Duration::from_secs(1)).unwrap();
    let closed = server.stats().slow_consumers;
    assert!((184..200).contains(&closed), "{closed}");
}
