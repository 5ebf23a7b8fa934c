//! Backpressure, slow consumers and fairness between clients.

use std::time::Duration;

use nats_core::parts::MAX_PAUSE;
use nats_runtime_common::CloseReason;
use natsd_sim::{Client, Conditions, Frame, Options, Server, Sim, each_seed};

use crate::{SECOND, close_reasons, first, numbered, numbers, options};

const MAX_PENDING: usize = 64 << 10;

/// A server, a publisher and a subscriber, on small sockets with short reads and writes but no
/// latency.
async fn set_up(sim: &Sim) -> (Server, Client, Client) {
    let short_io_probability = sim.rng().f32() / 2.0;
    sim.set_conditions(Conditions { capacity: 4 << 10, short_io_probability, ..Conditions::IDEAL });
    let limits = options(|it| (it.max_pending, it.max_payload) = (MAX_PENDING, 4 << 10));
    let server = sim.node().serve(limits);
    let publisher = Client::connect(&sim.node(), server.address()).await;
    let mut subscriber = Client::connect(&sim.node(), server.address()).await;
    subscriber.subscribe("feed 1").await;
    (server, publisher, subscriber)
}

/// Publishes messages of about 1 KiB.
async fn burst(publisher: &mut Client, count: usize) {
    for number in first(count) {
        publisher.publish("feed", &numbered(number, 1000)).await;
    }
    assert_eq!(publisher.drain().await, []);
}

async fn assert_slow_consumer_error_at_frame_boundary(mut subscriber: Client) {
    let (received, last) = subscriber.messages().await;
    assert_eq!(numbers(&received), first(received.len()));
    assert_eq!(last, Some(Frame::Error("Slow Consumer".into())));
    assert_eq!(subscriber.frame().await, None);
}

#[test]
fn a_stalled_subscriber_pauses_its_publisher_briefly_and_is_closed() {
    each_seed(|sim: Sim| async move {
        let (server, mut publisher, subscriber) = set_up(&sim).await;
        let started = sim.elapsed();
        burst(&mut publisher, 100).await;
        let took = sim.elapsed() - started;
        assert!((MAX_PAUSE..SECOND).contains(&took), "{took:?}");
        assert_eq!(close_reasons(&server), [CloseReason::SlowConsumerPendingBytes]);
        assert_slow_consumer_error_at_frame_boundary(subscriber).await;
    });
}

#[test]
fn a_subscriber_that_keeps_reading_throttles_a_burst_larger_than_max_pending() {
    const BURST: usize = 3 * MAX_PENDING / 1000;
    each_seed(|sim: Sim| async move {
        let (_server, mut publisher, mut subscriber) = set_up(&sim).await;
        let publishing = sim.spawn(async move { burst(&mut publisher, BURST).await });
        let (mut received, mut rng) = (Vec::new(), sim.rng());
        while received.len() < BURST {
            received.push(subscriber.message().await);
            sim.sleep(Duration::from_micros(rng.u64(..1000))).await;
        }
        publishing.await;
        assert_eq!(numbers(&received), first(BURST));
    });
}

#[test]
fn a_subscriber_is_closed_at_the_write_deadline() {
    each_seed(|sim: Sim| async move {
        let (server, mut publisher, subscriber) = set_up(&sim).await;
        burst(&mut publisher, 40).await;
        sim.sleep(Options::default().write_deadline - SECOND / 10).await;
        assert_eq!(close_reasons(&server), []);
        sim.sleep(SECOND / 5).await;
        assert_eq!(close_reasons(&server), [CloseReason::SlowConsumerWriteDeadline]);
        assert_slow_consumer_error_at_frame_boundary(subscriber).await;
    });
}

#[test]
fn input_from_a_paused_publisher_is_still_routed_after_its_connection_resets() {
    each_seed(|sim: Sim| async move {
        let (server, mut publisher, _dead) = set_up(&sim).await;
        burst(&mut publisher, 55).await;
        let before = server.stats().received.messages;

        sim.set_conditions(Conditions::IDEAL);
        let node = sim.node();
        let mut reset_client = Client::connect(&node, server.address()).await;
        // Enough input for several reads, each with a PING whose PONG fails to be written.
        let padding = format!("PUB void 4000\r\n{:4000}\r\n", "");
        reset_client.send(format!("PUB feed 0\r\n\r\nPING\r\n{padding}").repeat(5)).await;
        node.reset_connections();
        sim.sleep(5 * SECOND).await;
        assert_eq!(close_reasons(&server), [CloseReason::WriteError]);
        assert_eq!(server.stats().received.messages - before, 10);
    });
}

#[test]
fn a_flood_does_not_starve_another_client() {
    const FLOOD: usize = 200;
    each_seed(|sim: Sim| async move {
        sim.set_conditions(Conditions { capacity: 1 << 20, ..Conditions::IDEAL });
        // A smaller `max_pending` makes a connection read less before it yields.
        let server =
            sim.node().serve(options(|it| (it.max_pending, it.max_payload) = (8192, 1024)));
        let mut flooder = Client::connect(&sim.node(), server.address()).await;
        let mut other = Client::connect(&sim.node(), server.address()).await;
        flooder.send(format!("PUB void 1000\r\n{:1000}\r\n", "").repeat(FLOOD)).await;
        other.drain().await;
        assert!(server.stats().received.messages < FLOOD as u64);
    });
}

#[test]
fn a_client_that_keeps_sending_after_a_protocol_error_still_gets_its_last_frames() {
    each_seed(|sim: Sim| async move {
        let latency = Duration::from_millis(5);
        sim.set_conditions(Conditions { latency, short_io_probability: 0.5, ..Conditions::IDEAL });
        let server = sim.node().serve(Options::default());
        let mut client = Client::connect(&sim.node(), server.address()).await;
        client.subscribe("feed 1").await;
        client.publish("feed", &numbered(0, 1000)).await;
        // If the server closed its socket with this input unread, the reset would discard the
        // frames in flight to the client.
        for _ in 0..10 {
            client.send("NONSENSE\r\n").await;
            sim.sleep(latency).await;
        }
        let (received, last) = client.messages().await;
        assert_eq!(numbers(&received), [0]);
        assert_eq!(last, Some(Frame::Error("Unknown Protocol Operation".into())));
    });
}
