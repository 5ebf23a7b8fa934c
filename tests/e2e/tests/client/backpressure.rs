//! Slow consumers, publisher backpressure, fairness and write batching.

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
    slow_consumer_is_closed_at_max_pending,
    slow_consumer_is_closed_at_write_deadline,
    many_small_frames_do_not_make_a_slow_consumer,
    publisher_stalls_for_lagging_subscriber_without_loss,
    flooding_publishers_do_not_starve_other_clients,
    messages_read_together_are_written_in_batches,
);

const LARGE: usize = 32 << 10;

fn slow_consumer_is_closed_at_max_pending(target: Target) {
    let limits = r#"max_pending: 1MB, max_payload: 64KB, write_deadline: "1h""#;
    assert_eq!(slow_consumer_close_reason(target, limits), CloseReason::SlowConsumerPendingBytes);
}

fn slow_consumer_is_closed_at_write_deadline(target: Target) {
    let limits = r#"max_pending: 1GB, write_deadline: "50ms""#;
    assert_eq!(slow_consumer_close_reason(target, limits), CloseReason::SlowConsumerWriteDeadline);
}

/// Publishes until a subscriber that never reads is disconnected, and checks that a second
/// subscriber loses nothing.
fn slow_consumer_close_reason(target: Target, limits: &str) -> CloseReason {
    let server = target.embed_config(limits);
    let mut stuck = Client::dial(server.address());
    let info = stuck.log_in(PLAIN);
    stuck.subscribe("feed 1");
    let mut healthy = in_memory(&server).handshake(PLAIN);
    healthy.subscribe("feed 1");

    let mut sent = 0;
    eventually("the subscriber is disconnected", || {
        for _ in 0..16 {
            healthy.publish("feed", numbered(sent, LARGE));
            assert!(healthy.message().payload == numbered(sent, LARGE));
            sent += 1;
        }
        server.stats().slow_consumers > 0
    });
    assert_eq!(server.stats().slow_consumers, 1);

    // The -ERR is best effort, so the last frame is either the -ERR or a possibly truncated
    // message.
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

fn publisher_stalls_for_lagging_subscriber_without_loss(target: Target) {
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
        eventually("the publisher is stalled", || server.stats().sent.bytes > congested);
        for number in 0..BURST {
            assert!(subscriber.message().payload == numbered(number, LARGE));
        }
    });
}

fn flooding_publishers_do_not_starve_other_clients(target: Target) {
    // With one byte per read, a full socket buffer takes far longer to read than the test runs.
    let tap = Tap { single_byte_reads: usize::MAX, ..Tap::default() };
    let server = target.embed_tapped(Options::ephemeral(), Arc::new(tap));
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let flooders: Vec<_> = (0..=threads).map(|_| Client::connect(server.address())).collect();
    let smallest_flood =
        flooders.iter().map(|flooder| fill_socket(flooder.stream())).min().unwrap();

    let mut client = Client::connect(server.address());
    client.subscribe("turn 1");
    client.publish("turn", "mine");
    assert_eq!(client.message().text(), "mine");
    let most_read = server.connections().iter().map(|report| report.received.messages).max();
    assert!(most_read.unwrap() < smallest_flood, "the client had to wait for a flood to end");
}

/// Publishes until the socket is full, and returns how many messages were written in complete
/// bursts.
fn fill_socket(mut socket: &TcpStream) -> u64 {
    const BURST: u64 = 1000;
    let burst = "PUB void 1\r\nx\r\n".repeat(BURST as usize);
    socket.set_nonblocking(true).unwrap();
    iter::from_fn(|| socket.write_all(burst.as_bytes()).ok()).map(|()| BURST).sum()
}

fn messages_read_together_are_written_in_batches(target: Target) {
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
