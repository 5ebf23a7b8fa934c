//! `write_timeout` and `no_fast_producer_stall`, on a server whose clock the test sets.

use std::time::Duration;

use nats_core::{ConnectionId, Server, Time};
use natsd_e2e::{Target, on_every_runtime};

use crate::{PLAIN, in_memory, numbered};

on_every_runtime!(messages_to_a_subscriber_that_is_behind_are_dropped_without_a_stall);

fn at(seconds: u64) -> Time {
    Time::UNIX_EPOCH + Duration::from_secs(seconds)
}

/// Lets `reader` take one byte in each of its first five write deadlines, and none later. Returns
/// the second in which it was closed.
fn close_time(mut server: Server, reader: ConnectionId) -> u64 {
    let publisher = server.accept(None, at(0));
    let message = format!("PUB a 1000\r\n{}\r\n", "x".repeat(1000));
    server.handle_input(publisher, message.as_bytes(), at(0));
    for second in 0..100 {
        let mut room = usize::from(second < 50 && second % 10 == 5);
        server.write_with(reader, at(second), |_| Some(std::mem::take(&mut room)));
        server.handle_timeout(at(second));
        if std::iter::from_fn(|| server.poll_event()).any(|it| {
            format!("{it:?}").contains("WriteDeadline") && !format!("{it:?}").contains("retrying")
        }) {
            return second;
        }
    }
    panic!("the reader was never closed");
}

#[test]
fn retry_keeps_a_slow_reader_until_a_deadline_passes_with_no_progress() {
    let address = "127.0.0.1:1".parse().unwrap();
    let route = r#"CONNECT {"name":"R","cluster":"c"}
INFO {"server_id":"R","server_name":"R","cluster":"c","proto":1}
RS+ $G a
"#;
    for (kind, policy, expected) in [
        ("client", "default", 10),
        ("client", "retry", 60),
        ("leaf", "default", 60),
        ("leaf", "close", 10),
        ("route", "default", 60),
        ("route", "close", 10),
    ] {
        let key = format!("write_timeout: {policy}");
        let config = match kind {
            "client" => key,
            "leaf" => format!("leafnodes {{ port: 1, {key} }}"),
            _ => format!("cluster {{ name: c, port: 1, {key} }}"),
        };
        let mut server = Server::new(config.parse().unwrap(), [1; 32], at(0)).unwrap();
        let (reader, input) = match kind {
            "client" => (server.accept(None, at(0)), "SUB a 1\n"),
            "leaf" => (server.accept_leaf(address, at(0)), "CONNECT {}\nLS+ a\n"),
            _ => (server.accept_route(address, at(0)), route),
        };
        server.handle_input(reader, input.replace('\n', "\r\n").as_bytes(), at(0));
        server.take_output(reader, at(0));
        assert_eq!(close_time(server, reader), expected, "{kind} {policy}");
    }
}

fn messages_to_a_subscriber_that_is_behind_are_dropped_without_a_stall(target: Target) {
    let limits = "max_pending: 1MB, max_payload: 64KB, write_deadline: '1h'";
    let server = target.embed_config(&format!("{limits}, no_fast_producer_stall: true"));
    let [mut behind, mut publisher] = [(); 2].map(|()| in_memory(&server).handshake(PLAIN));
    behind.subscribe("feed 1");
    (0..200).for_each(|number| publisher.publish("feed", numbered(number, 32 << 10)));
    publisher.barrier();
    let kept = behind.drain().len();
    assert!((20..100).contains(&kept), "{kept}");
    publisher.publish("feed", "later");
    assert_eq!(behind.message().text(), "later");
    assert_eq!(server.stats().slow_consumers, 0);
}
