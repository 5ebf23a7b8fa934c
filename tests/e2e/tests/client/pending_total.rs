//! The limit on the pending output of all connections together.

use std::io::{Read, Write};

use nats_runtime_common::CloseReason;
use natsd_e2e::{Client, Server, Target, eventually, on_every_runtime};

use crate::{PLAIN, in_memory, numbered};

on_every_runtime!(
    many_subscribers_that_never_read_are_closed_and_a_healthy_one_loses_nothing,
    payload_that_many_lagging_subscribers_share_counts_once,
    lowered_limit_applies_at_once_and_shows_in_monitoring_and_the_log,
    default_limit_is_a_quarter_of_the_memory_limit,
);

fn subscribers(server: &Server, count: usize) -> Vec<Client<impl Read + Write + use<>>> {
    let subscriber = |_| {
        let mut client = in_memory(server).handshake(PLAIN);
        client.subscribe("feed 1");
        client
    };
    (0..count).map(subscriber).collect()
}

fn many_subscribers_that_never_read_are_closed_and_a_healthy_one_loses_nothing(target: Target) {
    const SIZE: usize = 4 << 10;
    const ROUND: usize = 128;
    let server = target.embed_config("max_pending_total: 16MB, write_deadline: '1h'");
    let _stalled = subscribers(&server, 200);
    let mut healthy = subscribers(&server, 1).remove(0);
    let mut publisher = Client::connect(server.address());
    // A round is twice what an in-memory connection buffers, so the healthy queue backs up too.
    for round in 0..5 {
        let numbers = round * ROUND..(round + 1) * ROUND;
        std::thread::scope(|scope| {
            let sent = numbers.clone();
            scope.spawn(|| sent.for_each(|n| publisher.publish("feed", numbered(n, SIZE))));
            numbers.for_each(|n| assert!(healthy.message().payload == numbered(n, SIZE)));
        });
    }
    // Each stalled subscriber that is still open holds over 2 MiB.
    eventually("the stalled subscribers are closed", || server.stats().slow_consumers >= 192);
    for report in server.closed_connections() {
        assert_eq!(report.closed.unwrap().1, CloseReason::SlowConsumerPendingBytes);
    }
    healthy.barrier();
}

fn payload_that_many_lagging_subscribers_share_counts_once(target: Target) {
    const SIZE: usize = 1 << 20;
    let server = target.embed_config("max_pending_total: 4MB, write_deadline: '1h'");
    let mut lagging = subscribers(&server, 50);
    let mut publisher = Client::connect(server.address());
    (0..2).for_each(|number| publisher.publish("feed", numbered(number, SIZE)));
    publisher.barrier();
    for subscriber in &mut lagging {
        (0..2).for_each(|number| assert!(subscriber.message().payload == numbered(number, SIZE)));
    }
    assert_eq!(server.stats().slow_consumers, 0);
}

fn lowered_limit_applies_at_once_and_shows_in_monitoring_and_the_log(target: Target) {
    let config = |total| format!("http_port: -1, write_deadline: '1h', max_pending_total: {total}");
    let server = target.config(config("100MB")).start();
    let (mut stalled, mut publisher) = (server.client(), server.client());
    stalled.subscribe("feed 1");
    let varz = |field: &str| server.get("/varz").json()[field].as_u64().unwrap();
    assert_eq!([varz("pending_total"), varz("max_pending_total")], [0, 100 << 20]);
    eventually("output is pending", || {
        publisher.publish("feed", vec![b'x'; 1_000_000]);
        publisher.barrier();
        varz("pending_total") > 12 << 20
    });

    server.reload(config("2MB"));
    server.wait_for_log("Slow Consumer Detected: MaxPendingTotal of 2097152 Exceeded");
    eventually("the memory is freed", || varz("pending_total") == 0);
    let metrics = server.get("/metrics").body;
    for line in ["nats_pending_bytes 0", "nats_max_pending_total_bytes 2097152"] {
        assert!(metrics.lines().any(|it| it == line), "{metrics}");
    }
    assert_eq!(varz("slow_consumers"), 1);
}

fn default_limit_is_a_quarter_of_the_memory_limit(target: Target) {
    let server = target.config("http_port: -1").env("GOMEMLIMIT", "400MiB").start();
    assert_eq!(server.get("/varz").json()["max_pending_total"], 100 << 20);
}
