//! PINGs on real timers. The simulator checks their exact times.

use std::time::{Duration, Instant};

use nats_runtime_common::CloseReason;
use natsd_e2e::{Client, Target, eventually, eventually_async, official, on_every_runtime};

use crate::{PLAIN, close_reason};

on_every_runtime!(
    a_silent_client_is_pinged_and_then_given_up,
    an_answer_resets_the_count_of_unanswered_pings,
    a_client_that_keeps_talking_is_not_pinged,
    an_idle_real_client_stays_and_its_round_trip_is_measured,
);

fn a_silent_client_is_pinged_and_then_given_up(target: Target) {
    let server = target.embed_config(r#"ping_interval: "20ms", ping_max: 3"#);
    let mut client = Client::dial(server.address());
    let info = client.info();
    client.expect("PING\r\nPING\r\nPING\r\n");
    assert_eq!(client.raw_frame().unwrap(), b"-ERR 'Stale Connection'\r\n");
    client.expect_closed();
    assert_eq!(close_reason(&server, &info), CloseReason::StaleConnection);
    assert_eq!(server.stats().stale_connections, 1);
}

fn an_answer_resets_the_count_of_unanswered_pings(target: Target) {
    // Many short intervals rather than two long ones, so that a slow test has time to answer.
    let server = target.embed_config(r#"ping_interval: "10ms", ping_max: 400"#);
    let mut client = Client::connect(server.address());
    for _ in 0..410 {
        client.expect("PING\r\n");
        client.send("PONG\r\n");
    }
    client.barrier();
}

fn a_client_that_keeps_talking_is_not_pinged(target: Target) {
    const INTERVAL: Duration = Duration::from_millis(100);
    let server = target.embed_config(r#"ping_interval: "100ms", ping_max: 1000"#);
    let started = Instant::now();
    let mut client = Client::dial(server.address()).handshake(PLAIN);
    let mut last_spoke = started;
    eventually("four intervals have passed", || {
        let speaking = Instant::now();
        client.send("PING\r\n");
        while client.raw_frame().unwrap() != b"PONG\r\n" {
            assert!(last_spoke.elapsed() >= INTERVAL, "pinged without having been silent");
        }
        last_spoke = speaking;
        started.elapsed() > 4 * INTERVAL
    });
}

async fn an_idle_real_client_stays_and_its_round_trip_is_measured(target: Target) {
    let server = target.embed_config(r#"ping_interval: "20ms", ping_max: 1000"#);
    let _client = official::connect(server.url()).await;
    let rtt = || server.connections()[0].rtt.unwrap();
    let of_greeting = rtt();
    eventually_async("a PONG has been timed", async || rtt() != of_greeting).await;
    assert_eq!(server.stats().total_connections, 1);
}
