//! Keepalive PINGs on real timers. The simulator checks their exact timing.

use std::time::{Duration, Instant};

use nats_runtime_common::CloseReason;
use natsd_e2e::{Client, Target, eventually, eventually_async, on_every_runtime, rust_client};

use crate::{PLAIN, close_reason};

on_every_runtime!(
    unanswered_pings_close_stale_connection,
    pong_resets_outstanding_ping_count,
    active_client_is_not_pinged,
    idle_official_client_stays_connected_and_rtt_is_measured,
);

fn unanswered_pings_close_stale_connection(target: Target) {
    let server = target.embed_config(r#"ping_interval: "20ms", ping_max: 3"#);
    let mut client = Client::dial(server.address());
    let info = client.info();
    client.expect("PING\r\nPING\r\nPING\r\n");
    assert_eq!(client.raw_frame().unwrap(), b"-ERR 'Stale Connection'\r\n");
    client.expect_closed();
    assert_eq!(close_reason(&server, &info), CloseReason::StaleConnection);
    assert_eq!(server.stats().stale_connections, 1);
}

fn pong_resets_outstanding_ping_count(target: Target) {
    // Many short intervals rather than two long ones, so that a slow test has time to answer.
    let server = target.embed_config(r#"ping_interval: "10ms", ping_max: 400"#);
    let mut client = Client::connect(server.address());
    for _ in 0..410 {
        client.expect("PING\r\n");
        client.send("PONG\r\n");
    }
    client.barrier();
}

fn active_client_is_not_pinged(target: Target) {
    const INTERVAL: Duration = Duration::from_millis(100);
    let server = target.embed_config(r#"ping_interval: "100ms", ping_max: 1000"#);
    let started = Instant::now();
    let mut client = Client::dial(server.address()).handshake(PLAIN);
    let mut last_sent = started;
    eventually("four intervals have passed", || {
        let sent_at = Instant::now();
        client.send("PING\r\n");
        while client.raw_frame().unwrap() != b"PONG\r\n" {
            assert!(last_sent.elapsed() >= INTERVAL, "pinged without having been silent");
        }
        last_sent = sent_at;
        started.elapsed() > 4 * INTERVAL
    });
}

async fn idle_official_client_stays_connected_and_rtt_is_measured(target: Target) {
    let server = target.embed_config(r#"ping_interval: "20ms", ping_max: 1000"#);
    let _client = rust_client::connect(server.url()).await;
    let rtt = || server.connections()[0].rtt.unwrap();
    let initial_rtt = rtt();
    eventually_async("a PONG has been timed", async || rtt() != initial_rtt).await;
    assert_eq!(server.stats().total_connections, 1);
}
