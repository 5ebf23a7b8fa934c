//! Pull consumers, and acknowledgements.

use std::time::{Duration, Instant};

use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, ReplayPolicy};
use natsd_e2e::{Client, Process, Target, eventually, on_every_server};
use serde_json::{Value, json};

use crate::support::{
    Api, fetch, fill, header, next, pull_config, seq, seqs, start, status, stream_config,
    with_stream,
};

on_every_server!(
    each_deliver_policy_starts_at_expected_sequence,
    overlapping_filters_deliver_and_count_each_message_once,
    ack_floor_follows_ack_policy,
    unacked_message_is_redelivered_until_max_deliver,
    nak_term_and_progress_control_redelivery,
    max_ack_pending_blocks_new_deliveries,
    replay_original_preserves_message_timing,
    pull_requests_end_with_expected_status,
    pull_request_without_interest_is_skipped,
    no_wait_request_gets_404_instead_of_heartbeat,
    consumer_is_deleted_after_inactive_threshold,
    paused_consumer_delivers_nothing_until_resumed,
    consumer_reset_redelivers_from_ack_floor_or_given_sequence,
    pinned_client_gets_all_messages_until_unpinned,
    overflow_and_prioritized_policies_select_pull_request,
);

const NEXT: &str = "$JS.API.CONSUMER.MSG.NEXT.S.c";

/// A server with the stream `S` and the consumer `c`, and a client subscribed to `in.a` and `in.b`.
fn with_consumer(target: Target, mut config: Value) -> (Process, Client) {
    let server = start(target);
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    (config["durable_name"], config["ack_policy"]) = ("c".into(), "explicit".into());
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    client.subscribe("in.a a");
    client.subscribe("in.b b");
    (server, client)
}

fn await_waiting(server: &Process, count: usize) {
    let mut client = server.client();
    eventually("the pull requests are waiting", || {
        client.ok("CONSUMER.INFO.S.c", json!({}))["num_waiting"] == count
    });
}

async fn each_deliver_policy_starts_at_expected_sequence(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a", "s.b", "s.a", "s.c"]).await;
    let start_time = stream.get_raw_message(3).await.unwrap().time;
    let mut consumers = Vec::new();
    for (deliver_policy, expected) in [
        (DeliverPolicy::All, &[1, 2, 3, 4, 5][..]),
        (DeliverPolicy::Last, &[4, 5]),
        (DeliverPolicy::New, &[5]),
        (DeliverPolicy::ByStartSequence { start_sequence: 2 }, &[2, 3, 4, 5]),
        (DeliverPolicy::ByStartTime { start_time }, &[3, 4, 5]),
        (DeliverPolicy::LastPerSubject, &[2, 3, 4, 5]),
    ] {
        let config = Config {
            deliver_policy,
            filter_subject: "s.*".into(),
            inactive_threshold: natsd_e2e::WAIT_TIMEOUT,
            ..Config::default()
        };
        let consumer = stream.create_consumer(config).await.unwrap();
        assert_eq!(
            consumer.cached_info().num_pending,
            expected.len() as u64 - 1,
            "{deliver_policy:?}"
        );
        consumers.push((consumer, expected));
    }
    fill(&js, &["s.b"]).await;
    for (consumer, expected) in consumers {
        for &expected in expected {
            assert_eq!(seq(&next(&consumer).await), expected);
        }
    }
}

async fn overlapping_filters_deliver_and_count_each_message_once(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a.x", "s.b.y", "s.b.x", "s.a.y"]).await;
    let filter_subjects = vec!["s.a.*".into(), "s.*.x".into()];
    let consumer =
        stream.create_consumer(Config { filter_subjects, ..pull_config() }).await.unwrap();
    let messages = fetch(&consumer, 10).await;
    assert_eq!(seqs(&messages), [1, 3, 4]);
    assert_eq!(
        messages.iter().map(|message| message.info().unwrap().pending).collect::<Vec<_>>(),
        [2, 1, 0]
    );
}

async fn ack_floor_follows_ack_policy(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a"; 4]).await;
    for (ack_policy, floor, pending) in [(AckPolicy::Explicit, 1, 2), (AckPolicy::All, 3, 1)] {
        let mut consumer =
            stream.create_consumer(Config { ack_policy, ..Config::default() }).await.unwrap();
        let messages = fetch(&consumer, 4).await;
        messages[0].double_ack().await.unwrap();
        messages[2].double_ack().await.unwrap();
        let info = consumer.info().await.unwrap();
        assert_eq!((info.ack_floor.stream_sequence, info.num_ack_pending), (floor, pending));
    }
}

async fn unacked_message_is_redelivered_until_max_deliver(target: Target) {
    let (server, js, stream) = with_stream(target, stream_config()).await;
    let mut watcher = server.client();
    watcher.subscribe("$JS.EVENT.ADVISORY.CONSUMER.MAX_DELIVERIES.S.c 1");
    watcher.subscribe("in 2");
    fill(&js, &["s.a"]).await;
    let backoff = [20, 150].map(Duration::from_millis).into();
    let consumer =
        stream.create_consumer(Config { max_deliver: 3, backoff, ..pull_config() }).await.unwrap();
    let started = Instant::now();
    for deliveries in 1..=3 {
        assert_eq!(next(&consumer).await.info().unwrap().delivered, deliveries);
    }
    assert!(started.elapsed() >= Duration::from_millis(170));
    // A fourth delivery would go to this pull request, and would arrive before the advisory.
    watcher.publish(&format!("{NEXT} in"), "1");
    assert_eq!(watcher.message().json()["deliveries"], 3);
}

async fn nak_term_and_progress_control_redelivery(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a"; 4]).await;
    let mut consumer = stream
        .create_consumer(Config { ack_wait: Duration::from_secs(3600), ..pull_config() })
        .await
        .unwrap();
    let (messages, started) = (fetch(&consumer, 4).await, Instant::now());
    let delay = Duration::from_millis(200);
    for (message, ack_kind) in messages.iter().zip([
        AckKind::Term,
        AckKind::Progress,
        AckKind::Nak(None),
        AckKind::Nak(Some(delay)),
    ]) {
        message.ack_with(ack_kind).await.unwrap();
    }
    assert_eq!([seq(&next(&consumer).await), seq(&next(&consumer).await)], [3, 4]);
    assert!(started.elapsed() >= delay);
    let info = consumer.info().await.unwrap();
    assert_eq!((info.num_ack_pending, info.num_redelivered), (3, 2));
}

async fn max_ack_pending_blocks_new_deliveries(target: Target) {
    let (server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a"; 3]).await;
    let config =
        Config { max_ack_pending: 1, ack_wait: Duration::from_secs(3600), ..pull_config() };
    let mut consumer = stream.create_consumer(config).await.unwrap();
    let (first, mut client) = (next(&consumer).await, server.client());
    client.subscribe("in 1");
    client.publish(&format!("{NEXT} in"), "2");
    await_waiting(&server, 1);
    assert_eq!(consumer.info().await.unwrap().num_pending, 2);
    first.ack().await.unwrap();
    assert!(client.message().reply.unwrap().starts_with("$JS.ACK.S.c.1.2.2."));
}

async fn replay_original_preserves_message_timing(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    let gap = Duration::from_millis(200);
    fill(&js, &["s.a"]).await;
    tokio::time::sleep(gap).await;
    fill(&js, &["s.a"]).await;
    let started = Instant::now();
    let consumer = stream
        .create_consumer(Config { replay_policy: ReplayPolicy::Original, ..pull_config() })
        .await
        .unwrap();
    assert_eq!([seq(&next(&consumer).await), seq(&next(&consumer).await)], [1, 2]);
    assert!(started.elapsed() >= gap);
}

fn pull_requests_end_with_expected_status(target: Target) {
    let (server, mut client) = with_consumer(target, json!({"max_batch": 5, "max_waiting": 1}));
    let mut expect = |request: Value, expected: &str| {
        client.publish(&format!("{NEXT} in.a"), request.to_string());
        assert_eq!(status(&client.message()), expected);
    };
    expect(json!({"no_wait": true}), "404 No Messages");
    expect(json!({"batch": 6}), "409 Exceeded MaxRequestBatch of 5");
    expect(json!({"batch": 1, "expires": 10_000_000}), "408 Request Timeout");
    expect(json!({"idle_heartbeat": 1}), "400 Bad Request - heartbeat value too large");
    server.client().request("S", "longer than the request allows");
    expect(json!({"batch": 1, "max_bytes": 10}), "409 Message Size Exceeds MaxBytes");
    expect(json!({"batch": 1}), "");
    expect(
        json!({"batch": 1, "expires": 600_000_000_000_i64, "idle_heartbeat": 100_000_000}),
        "100 Idle Heartbeat",
    );

    let mut other = server.client();
    assert_eq!(status(&other.request(NEXT, "1")), "409 Exceeded MaxWaiting");
    other.ok("CONSUMER.DELETE.S.c", json!({}));
    while status(&client.message()) != "409 Consumer Deleted" {}
    assert_eq!(status(&other.request(NEXT, "1")), "503");
}

fn no_wait_request_gets_404_instead_of_heartbeat(target: Target) {
    let (_server, mut client) = with_consumer(target, json!({"max_ack_pending": 1}));
    (0..2).for_each(|_| drop(client.request("S", "")));
    target.assert_converges(|| client.ok("CONSUMER.INFO.S.c", json!({}))["num_pending"].take(), 2);
    let request = json!({"batch": 2, "no_wait": true, "expires": 600_000_000_000_i64, "idle_heartbeat": 100_000_000});
    client.publish(&format!("{NEXT} in.a"), request.to_string());
    assert_eq!(
        [client.message(), client.message()].each_ref().map(status),
        ["", "404 No Messages"]
    );
}

fn pull_request_without_interest_is_skipped(target: Target) {
    let (server, mut client) = with_consumer(target, json!({}));
    client.publish(&format!("{NEXT} in.a"), "1");
    client.publish(&format!("{NEXT} in.b"), "1");
    await_waiting(&server, 2);
    client.send("UNSUB a\r\n");
    client.publish("S", "");
    let message = client.message();
    assert!(message.sid == "b" && message.reply.unwrap().starts_with("$JS.ACK.S.c.1.1.1."));
}

fn consumer_is_deleted_after_inactive_threshold(target: Target) {
    let (_server, mut client) = with_consumer(target, json!({"inactive_threshold": 50_000_000}));
    eventually("the consumer is deleted", || {
        client.call("CONSUMER.INFO.S.c", json!({}))["error"]["err_code"] == 10014
    });
}

fn paused_consumer_delivers_nothing_until_resumed(target: Target) {
    let (server, mut client) = with_consumer(target, json!({}));
    assert_eq!(
        client.ok("CONSUMER.PAUSE.S.c", json!({"pause_until": "2200-01-01T00:00:00Z"}))["paused"],
        true
    );
    client.request("S", "held");
    client.publish(&format!("{NEXT} in.a"), "1");
    await_waiting(&server, 1);
    target.assert_converges(|| client.ok("CONSUMER.INFO.S.c", json!({}))["num_pending"].take(), 1);
    assert_eq!(server.client().ok("CONSUMER.PAUSE.S.c", json!({}))["paused"], false);
    if target == Target::Reference {
        // The Go server serves waiting pull requests after a resume only when another event wakes
        // the consumer.
        client.publish("S", "");
    }
    assert_eq!(client.message().text(), "held");
}

async fn consumer_reset_redelivers_from_ack_floor_or_given_sequence(target: Target) {
    let (server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a"; 3]).await;
    let consumer = stream.create_consumer(pull_config()).await.unwrap();
    fetch(&consumer, 3).await[0].double_ack().await.unwrap();
    for (seq, expected) in [(0, &[2, 3][..]), (1, &[1, 2, 3])] {
        assert_eq!(
            server.client().ok("CONSUMER.RESET.S.c", json!({"seq": seq}))["reset_seq"],
            expected[0]
        );
        assert_eq!(seqs(&fetch(&consumer, 3).await), expected);
    }
}

fn pinned_client_gets_all_messages_until_unpinned(target: Target) {
    let (server, mut client) = with_consumer(
        target,
        json!({"priority_policy": "pinned_client", "priority_groups": ["g"]}),
    );
    for (inbox, waiting) in [("a", 1), ("b", 2)] {
        client
            .publish(&format!("{NEXT} in.{inbox}"), json!({"batch": 3, "group": "g"}).to_string());
        await_waiting(&server, waiting);
    }
    let [first, second] = [(); 2].map(|()| {
        client.publish("S", "");
        client.message()
    });
    assert_eq!((first.sid.as_str(), second.sid.as_str()), ("a", "a"));
    let stale = json!({"group": "g", "id": "other"}).to_string();
    assert_eq!(status(&client.request(NEXT, stale)), "423 Nats-Pin-Id mismatch");

    client.ok("CONSUMER.UNPIN.S.c", json!({"group": "g"}));
    client.publish("S", "");
    let third = std::iter::repeat_with(|| client.message())
        .find(|message| message.reply.is_some())
        .unwrap();
    assert_eq!(third.sid, "b");
    assert_ne!(header(&third, "Nats-Pin-Id").unwrap(), header(&first, "Nats-Pin-Id").unwrap());
}

fn overflow_and_prioritized_policies_select_pull_request(target: Target) {
    for (policy, priority_field) in [("overflow", "min_pending"), ("prioritized", "priority")] {
        let (server, mut client) =
            with_consumer(target, json!({"priority_policy": policy, "priority_groups": ["g"]}));
        assert_eq!(status(&client.request(NEXT, "{}")), "400 Bad Request - Priority Group missing");
        client.publish(
            &format!("{NEXT} in.a"),
            json!({"batch": 1, "group": "g", priority_field: 3}).to_string(),
        );
        client.publish(&format!("{NEXT} in.b"), json!({"batch": 1, "group": "g"}).to_string());
        await_waiting(&server, 2);
        client.publish("S", "");
        assert_eq!(client.message().sid, "b", "{policy}");
        (0..3).for_each(|_| client.publish("S", ""));
        assert_eq!(client.message().sid, "a", "{policy}");
    }
}
