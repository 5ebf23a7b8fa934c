//! Readers and writers of unequal speed.

use std::io::Write;
use std::net::TcpStream;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::{iter, thread};

use nats_runtime_common::CloseReason;
use natsd_e2e::{Client, Message, Options, Tap, Target, eventually, on_every_runtime};

use crate::{PLAIN, close_reason, in_memory, numbered};

on_every_runtime!(
    a_subscriber_that_stops_reading_is_cut_off_by_bytes,
    a_subscriber_that_stops_reading_is_cut_off_by_the_deadline,
    many_small_frames_do_not_make_a_slow_consumer,
    a_burst_waits_for_a_subscriber_that_is_behind,
    floods_do_not_starve_another_client,
    messages_that_arrive_together_are_written_together,
);

const LARGE: usize = 32 << 10;

fn a_subscriber_that_stops_reading_is_cut_off_by_bytes(target: Target) {
    let limits = r#"max_pending: 1MB, max_payload: 64KB, write_deadline: "1h""#;
    assert_eq!(stop_reading(target, limits), CloseReason::SlowConsumerPendingBytes);
}

fn a_subscriber_that_stops_reading_is_cut_off_by_the_deadline(target: Target) {
    let limits = r#"max_pending: 1GB, write_deadline: "50ms""#;
    assert_eq!(stop_reading(target, limits), CloseReason::SlowConsumerWriteDeadline);
}

/// Publishes to a subscriber that never reads until it is cut off, while another loses nothing.
fn stop_reading(target: Target, limits: &str) -> CloseReason {
    let server = target.embed_config(limits);
    let mut stuck = Client::dial(server.address());
    let info = stuck.log_in(PLAIN);
    stuck.subscribe("feed 1");
    let mut healthy = in_memory(&server).handshake(PLAIN);
    healthy.subscribe("feed 1");

    let mut sent = 0;
    eventually("the subscriber is cut off", || {
        for _ in 0..16 {
            healthy.publish("feed", numbered(sent, LARGE));
            assert!(healthy.message().payload == numbered(sent, LARGE));
            sent += 1;
        }
        server.stats().slow_consumers > 0
    });
    assert_eq!(server.stats().slow_consumers, 1);

    // The -ERR is best effort, so the last frame is either that or a message, perhaps cut short.
    let frames: Vec<_> = iter::from_fn(|| stuck.frame()).collect();
    let (_, messages) = frames.split_last().unwrap();
    for (number, frame) in messages.iter().enumerate() {
        assert!(Message::parse(frame).unwrap().payload == numbered(number, LARGE));
    }
    close_reason(&server, &info)
}

fn many_small_frames_do_not_make_a_slow_consumer(target: Target) {
    const COUNT: usize = 50_000;
    let server = target.embed_config(r#"write_deadline: "1h""#);
    let mut subscriber = in_memory(&server).handshake(PLAIN);
    subscriber.subscribe("n 1");
    let mut publisher = Client::connect(server.address());
    publisher.send("PUB n 1\r\nx\r\n".repeat(COUNT));
    publisher.barrier();
    assert_eq!(subscriber.drain().len(), COUNT);
}

fn a_burst_waits_for_a_subscriber_that_is_behind(target: Target) {
    const MAX_PENDING: usize = 64 << 20;
    const BURST: usize = 2 * MAX_PENDING / LARGE;
    let server =
        target.embed_config(&format!(r#"max_pending: {MAX_PENDING}, write_deadline: "1h""#));
    let mut subscriber = in_memory(&server).handshake(PLAIN);
    subscriber.subscribe("burst 1");
    let mut publisher = Client::connect(server.address());
    thread::scope(|scope| {
        scope.spawn(|| (0..BURST).for_each(|n| publisher.publish("burst", numbered(n, LARGE))));
        let congested = (MAX_PENDING / 4 * 3) as u64;
        eventually("the publisher is held back", || server.stats().sent.bytes > congested);
        for number in 0..BURST {
            assert!(subscriber.message().payload == numbered(number, LARGE));
        }
    });
}

fn floods_do_not_starve_another_client(target: Target) {
    // One byte a read makes a socket's worth of input last far longer than the test.
    let tap = Tap { trickle: usize::MAX, ..Tap::default() };
    let server = target.embed_tapped(Options::ephemeral(), Arc::new(tap));
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let flooders: Vec<_> = (0..=threads).map(|_| Client::connect(server.address())).collect();
    let smallest_flood = flooders.iter().map(|flooder| fill(flooder.stream())).min().unwrap();

    let mut client = Client::connect(server.address());
    client.subscribe("turn 1");
    client.publish("turn", "mine");
    assert_eq!(client.message().text(), "mine");
    let most_read = server.connections().iter().map(|report| report.received.messages).max();
    assert!(most_read.unwrap() < smallest_flood, "the client had to wait for a flood to end");
}

/// Publishes until the socket is full, and tells how many whole messages went in.
fn fill(mut socket: &TcpStream) -> u64 {
    const BURST: u64 = 1000;
    let burst = "PUB void 1\r\nx\r\n".repeat(BURST as usize);
    socket.set_nonblocking(true).unwrap();
    iter::from_fn(|| socket.write_all(burst.as_bytes()).ok()).map(|()| BURST).sum()
}

fn messages_that_arrive_together_are_written_together(target: Target) {
    let tap = Arc::new(Tap::default());
    let server = target.embed_tapped(Options::ephemeral(), tap.clone());
    let mut subscriber = Client::connect(server.address());
    subscriber.subscribe("n 1");
    let mut publisher = Client::connect(server.address());

    tap.writes.store(0, SeqCst);
    publisher.send("PUB n 1\r\nx\r\n".repeat(1000));
    subscriber.expect("MSG n 1 1\r\nx\r\n".repeat(1000));
    let writes = tap.writes.load(SeqCst);
    assert!((1..10).contains(&writes), "{writes} writes");
}
