//! Push consumers.

use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::push;
use futures_lite::StreamExt;
use natsd_e2e::{Client, Process, Target, eventually, on_every_server};
use serde_json::{Value, json};

use crate::support::{Api, fill, header, seq, start, status, stream_config, with_stream};

on_every_server!(
    push_consumer_delivers_only_once_bound,
    ordered_consumer_delivers_all_messages_in_order,
    deliver_group_distributes_messages,
    binding_requires_literal_deliver_subject_and_matching_group,
    ack_to_ack_none_consumer_gets_no_responders,
    idle_consumer_sends_heartbeats,
    flow_control_stalls_delivery_until_client_responds,
    rate_limit_slows_delivery,
    ephemeral_consumer_is_deleted_after_subscriber_disconnects,
);

/// A server whose stream `S` holds `count` messages of `size` bytes, and a client that receives
/// them from the push consumer `c`.
fn with_consumer(
    target: Target,
    count: usize,
    size: usize,
    mut config: Value,
) -> (Process, Client) {
    let server = start(target);
    let (mut admin, mut client) = (server.client(), server.client());
    admin.ok("STREAM.CREATE.S", json!({"name": "S", "storage": "memory"}));
    (0..count).for_each(|_| drop(admin.request("S", vec![b'x'; size])));
    client.subscribe("out 1");
    config["deliver_subject"] = "out".into();
    admin.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    (server, client)
}

async fn push_consumer_delivers_only_once_bound(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    let config = push::Config {
        deliver_subject: "out".into(),
        durable_name: Some("c".into()),
        headers_only: true,
        ..Default::default()
    };
    let mut consumer = stream.create_consumer(config).await.unwrap();
    fill(&js, &["s.a"]).await;
    let info = consumer.info().await.unwrap();
    assert_eq!((info.push_bound, info.delivered.consumer_sequence), (false, 0));

    let message = consumer.messages().await.unwrap().next().await.unwrap().unwrap();
    assert_eq!((message.subject.as_str(), message.payload.len()), ("s.a", 0));
    assert_eq!(message.headers.as_ref().unwrap().get("Nats-Msg-Size").unwrap().as_str(), "3");
}

async fn ordered_consumer_delivers_all_messages_in_order(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    let mut acks = Vec::new();
    for _ in 0..600 {
        acks.push(js.publish("s.a", vec![0; 10_000].into()).await.unwrap());
    }
    for ack in acks {
        ack.await.unwrap();
    }
    let config = push::OrderedConfig { deliver_subject: "out".into(), ..Default::default() };
    let messages = stream.create_consumer(config).await.unwrap().messages().await.unwrap();
    let seqs: Vec<_> = messages.take(600).map(|message| seq(&message.unwrap())).collect().await;
    assert_eq!(seqs, Vec::from_iter(1..=600));
}

fn deliver_group_distributes_messages(target: Target) {
    let server = start(target);
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    client.subscribe("out g 1");
    client.subscribe("out g 2");
    client.ok(
        "CONSUMER.CREATE.S.c",
        json!({"stream_name": "S", "config": {"deliver_subject": "out", "deliver_group": "g"}}),
    );
    (0..60).for_each(|number| client.publish("S", number.to_string()));
    let messages: Vec<_> = (0..60).map(|_| client.message()).collect();
    assert!(messages.iter().zip(0..).all(|(message, number)| message.text() == number.to_string()));
    assert!(["1", "2"].iter().all(|sid| messages.iter().any(|message| message.sid == *sid)));
}

fn idle_consumer_sends_heartbeats(target: Target) {
    let (_server, mut client) = with_consumer(target, 1, 1, json!({"idle_heartbeat": 100_000_000}));
    while client.message().reply.is_none() {}
    let heartbeat = client.message();
    assert_eq!(
        (status(&heartbeat), header(&heartbeat, "Nats-Last-Stream")),
        ("100 Idle Heartbeat", Some("1"))
    );
}

fn flow_control_stalls_delivery_until_client_responds(target: Target) {
    let (_server, mut client) = with_consumer(
        target,
        40,
        100_000,
        json!({"idle_heartbeat": 100_000_000, "flow_control": true}),
    );
    let (mut received, mut was_stalled) = (0, false);
    while received < 40 {
        let message = client.message();
        received += usize::from(status(&message).is_empty());
        if let Some(subject) = header(&message, "Nats-Consumer-Stalled") {
            was_stalled = true;
            client.publish(subject, "");
        }
    }
    assert!(was_stalled);
}

fn rate_limit_slows_delivery(target: Target) {
    let started = Instant::now();
    // The first MiB is allowed as a burst, and the second takes half a second.
    let (_server, mut client) =
        with_consumer(target, 8, 256 << 10, json!({"rate_limit_bps": 16 << 20}));
    (0..8).for_each(|_| drop(client.message()));
    assert!(started.elapsed() >= Duration::from_millis(500));
}

fn ephemeral_consumer_is_deleted_after_subscriber_disconnects(target: Target) {
    let (server, mut client) =
        with_consumer(target, 1, 1, json!({"inactive_threshold": 50_000_000}));
    let mut admin = server.client();
    client.message();
    assert_eq!(admin.ok("CONSUMER.INFO.S.c", json!({}))["push_bound"], true);
    drop(client);
    eventually("the consumer is deleted", || {
        admin.call("CONSUMER.INFO.S.c", json!({}))["error"]["err_code"] == 10014
    });
}

fn binding_requires_literal_deliver_subject_and_matching_group(target: Target) {
    for (group, other_subscriptions, subscriber) in
        [("", ["out.* 1", "out.a g 2"], "out.a 1"), ("g", ["out.a 1", "out.a h 2"], "out.a g 1")]
    {
        let server = start(target);
        let [mut admin, mut other_client, mut client] = [(); 3].map(|()| server.client());
        admin.ok("STREAM.CREATE.S", json!({"name": "S"}));
        other_client.subscribe(other_subscriptions[0]);
        let config =
            json!({"durable_name": "c", "deliver_subject": "out.a", "deliver_group": group});
        admin.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
        other_client.subscribe(other_subscriptions[1]);
        admin.request("S", "first");
        let mut info = || admin.ok("CONSUMER.INFO.S.c", json!({}));
        target.assert_converges(|| info()["num_pending"].take(), 1);
        assert_eq!(info()["push_bound"], Value::Null);

        client.send(format!("SUB {subscriber}\r\n"));
        assert_eq!(client.message().text(), "first");
        drop(client);
        eventually("the consumer is unbound", || {
            admin.ok("CONSUMER.INFO.S.c", json!({}))["push_bound"] != true
        });
    }
}

fn ack_to_ack_none_consumer_gets_no_responders(target: Target) {
    let (_server, mut client) = with_consumer(target, 1, 1, json!({"ack_policy": "none"}));
    let reply = client.message().reply.unwrap();
    assert_eq!(status(&client.request(&reply, "+ACK")), "503");
}
