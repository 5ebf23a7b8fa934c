//! Publishing and subscribing, mostly through the `async-nats` client.

use std::collections::BTreeSet;

use async_nats::{Client, ConnectOptions, HeaderMap, RequestErrorKind, Subscriber};
use futures_lite::{StreamExt, stream};
use natsd_e2e::rust_client::{connect, connect_with};
use natsd_e2e::{Target, eventually_async, on_every_runtime, on_every_server};

use crate::{PLAIN, numbered};

on_every_server!(
    wildcards_match_subjects_and_preserve_order,
    payloads_of_every_size_arrive_intact,
    headers_are_delivered,
    concurrent_requests_each_get_their_own_reply,
    request_without_subscribers_gets_no_responders,
    queue_group_distributes_messages_across_members,
    no_echo_client_does_not_receive_own_messages,
    auto_unsubscribe_removes_subscription_at_max,
    drain_delivers_in_flight_messages,
    wrong_or_missing_credentials_are_rejected,
    verbose_mode_acknowledges_each_operation,
);
on_every_runtime!(
    publish_to_wildcard_is_rejected_only_in_pedantic_mode,
    message_and_byte_counters_match_traffic,
    disconnect_removes_subscriptions,
);

/// Waits until the server has processed all that `client` sent. `flush` waits only for the socket
/// write.
async fn barrier(client: &Client) {
    let error = client.request("_SETTLE", "".into()).await.unwrap_err();
    assert_eq!(error.kind(), RequestErrorKind::NoResponders);
}

async fn subscribe(client: &Client, subject: &'static str) -> Subscriber {
    let subscriber = client.subscribe(subject).await.unwrap();
    barrier(client).await;
    subscriber
}

async fn publish(client: &Client, subject: &'static str, payload: impl Into<Vec<u8>>) {
    client.publish(subject, payload.into().into()).await.unwrap();
}

async fn wildcards_match_subjects_and_preserve_order(target: Target) {
    let server = target.start();
    let (publisher, receiver) = (connect(server.url()).await, connect(server.url()).await);
    let expectations: [(_, &[_]); 3] = [
        (subscribe(&receiver, "eu.end").await, &["eu.end"]),
        (subscribe(&receiver, "*.end").await, &["us.end", "eu.end"]),
        (subscribe(&receiver, "eu.>").await, &["eu.b", "eu.a.end", "eu.end"]),
    ];
    for subject in ["eu", "eu.b", "us.end", "eu.a.end", "eu.end"] {
        publish(&publisher, subject, "").await;
    }
    for (subscriber, expected) in expectations {
        let subjects = subscriber.take(expected.len()).map(|message| message.subject.to_string());
        assert_eq!(subjects.collect::<Vec<_>>().await, expected);
    }
}

async fn payloads_of_every_size_arrive_intact(target: Target) {
    let server = target.start();
    let client = connect(server.url()).await;
    let subscribers = [subscribe(&client, "blob").await, subscribe(&client, "blob").await];
    let mut random_bytes = vec![0; client.server_info().max_payload];
    fastrand::Rng::with_seed(1).fill(&mut random_bytes);
    // Sizes around each power of two, where buffer sizes and copy strategies change.
    let sizes =
        (0..20).flat_map(|power| [(1 << power) - 1, 1 << power]).chain([random_bytes.len()]);
    for size in sizes.clone() {
        publish(&client, "blob", &random_bytes[..size]).await;
    }
    for mut subscriber in subscribers {
        for size in sizes.clone() {
            assert!(
                subscriber.next().await.unwrap().payload == random_bytes[..size],
                "{size} bytes"
            );
        }
    }
}

async fn headers_are_delivered(target: Target) {
    let server = target.start();
    let client = connect(server.url()).await;
    let mut subscriber = subscribe(&client, "mail").await;
    let mut headers = HeaderMap::new();
    headers.append("To", "ann");
    headers.append("To", "bob");
    client.publish_with_headers("mail", headers.clone(), "hi".into()).await.unwrap();
    let message = subscriber.next().await.unwrap();
    assert_eq!((message.headers, message.payload), (Some(headers), "hi".into()));
}

async fn concurrent_requests_each_get_their_own_reply(target: Target) {
    let server = target.start();
    let (requester, responder) = (connect(server.url()).await, connect(server.url()).await);
    let mut requests = subscribe(&responder, "echo").await;
    tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            responder.publish(request.reply.unwrap(), request.payload).await.unwrap();
        }
    });
    let mut tasks = tokio::task::JoinSet::new();
    for number in 0..200 {
        let requester = requester.clone();
        tasks.spawn(async move {
            let reply = requester.request("echo", numbered(number, 8).into()).await.unwrap();
            assert_eq!(reply.payload, numbered(number, 8));
        });
    }
    tasks.join_all().await;
}

async fn request_without_subscribers_gets_no_responders(target: Target) {
    let server = target.start();
    let error = connect(server.url()).await.request("void", "?".into()).await.unwrap_err();
    assert_eq!(error.kind(), RequestErrorKind::NoResponders);
}

async fn queue_group_distributes_messages_across_members(target: Target) {
    const JOBS: usize = 200;
    let server = target.start();
    let join = async |member: usize| {
        let client = connect(server.url()).await;
        let jobs = client.queue_subscribe("jobs", "workers".into()).await.unwrap();
        barrier(&client).await;
        (client, jobs.map(move |job| (member, job.payload.to_vec())))
    };
    let ((publisher, first), (_other, second)) = (join(0).await, join(1).await);
    for number in 0..JOBS {
        publish(&publisher, "jobs", numbered(number, 4)).await;
    }
    let (members, jobs): (BTreeSet<_>, BTreeSet<_>) =
        stream::or(first, second).take(JOBS).unzip().await;
    assert_eq!((members.len(), jobs.len()), (2, JOBS));
}

async fn no_echo_client_does_not_receive_own_messages(target: Target) {
    let server = target.start();
    let client = connect_with(ConnectOptions::new().no_echo(), server.url()).await.unwrap();
    let mut chat = subscribe(&client, "chat").await;
    publish(&client, "chat", "mine").await;
    barrier(&client).await;
    server.client().publish("chat", "theirs");
    assert_eq!(chat.next().await.unwrap().payload, "theirs");
}

async fn auto_unsubscribe_removes_subscription_at_max(target: Target) {
    let server = target.start();
    let client = connect(server.url()).await;
    let mut subscriber = subscribe(&client, "tick").await;
    subscriber.unsubscribe_after(3).await.unwrap();
    for _ in 0..3 {
        publish(&client, "tick", "").await;
    }
    // The client also enforces the maximum, so only no-responders proves that the server did.
    let error = client.request("tick", "".into()).await.unwrap_err();
    assert_eq!(error.kind(), RequestErrorKind::NoResponders);
    assert_eq!(subscriber.count().await, 3);
}

async fn drain_delivers_in_flight_messages(target: Target) {
    let server = target.start();
    let client = connect(server.url()).await;
    let mut subscriber = subscribe(&client, "work").await;
    for _ in 0..100 {
        publish(&client, "work", "").await;
    }
    barrier(&client).await;
    subscriber.drain().await.unwrap();
    publish(&client, "work", "too late").await;
    assert_eq!(subscriber.count().await, 100);
}

async fn wrong_or_missing_credentials_are_rejected(target: Target) {
    let token = |token: &str| ConnectOptions::with_token(token.into());
    let password = |word: &str| ConnectOptions::with_user_and_password("ann".into(), word.into());
    for (config, right, wrong) in [
        ("token: sesame", token("sesame"), token("sesam")),
        ("user: ann, password: sesame", password("sesame"), password("Sesame")),
    ] {
        let server = target.config(format!("authorization {{ {config} }}")).start();
        barrier(&connect_with(right, server.url()).await.unwrap()).await;
        for options in [wrong, ConnectOptions::new()] {
            let error = connect_with(options, server.url()).await.unwrap_err();
            assert_eq!(error.kind(), async_nats::ConnectErrorKind::AuthorizationViolation);
        }
    }
}

fn verbose_mode_acknowledges_each_operation(target: Target) {
    let server = target.start();
    let mut client = server.dial();
    for operation in [r#"CONNECT {"verbose":true}"#, "SUB a 1", "PUB b 0\r\n", "UNSUB 1"] {
        client.send(format!("{operation}\r\n"));
        assert_eq!(client.drain(), [b"+OK\r\n"], "{operation}");
    }
}

fn publish_to_wildcard_is_rejected_only_in_pedantic_mode(target: Target) {
    let server = target.start();
    let mut receiver = server.client();
    receiver.subscribe("> 1");

    let mut pedantic = server.dial().handshake(r#"{"verbose":false,"pedantic":true}"#);
    pedantic.publish("foo.*", "dropped");
    assert_eq!(pedantic.drain(), [b"-ERR 'Invalid Publish Subject'\r\n"]);
    let mut non_pedantic = server.dial().handshake(PLAIN);
    non_pedantic.publish("foo.*", "routed");
    non_pedantic.barrier();
    assert_eq!(receiver.drain(), [b"MSG foo.* 1 6\r\nrouted\r\n"]);
}

async fn message_and_byte_counters_match_traffic(target: Target) {
    let server = target.embed_config("");
    let named =
        async |name| connect_with(ConnectOptions::new().name(name), server.url()).await.unwrap();
    let (publisher, receiver) = (named("publisher").await, named("listener").await);
    let copies = [receiver.subscribe("n").await.unwrap(), receiver.subscribe("*").await.unwrap()];
    let report = |name| server.connections().into_iter().find(|it| it.name() == name).unwrap();
    eventually_async("both subscriptions exist", async || report("listener").subscriptions == 2)
        .await;

    for _ in 0..500 {
        publish(&publisher, "n", [0; 10]).await;
    }
    for subscriber in copies {
        assert_eq!(subscriber.take(500).count().await, 500);
    }
    let stats = server.stats();
    let counters =
        [report("publisher").received, stats.received, report("listener").sent, stats.sent]
            .map(|traffic| (traffic.messages, traffic.bytes));
    assert_eq!(counters, [(500, 5_000), (500, 5_000), (1_000, 10_000), (1_000, 10_000)]);
    assert_eq!((stats.connections, stats.total_connections), (2, 2));
}

async fn disconnect_removes_subscriptions(target: Target) {
    let server = target.embed_config("");
    let requester = connect(server.url()).await;
    barrier(&requester).await;
    let before = server.stats().subscriptions;

    let mut client_to_drop = natsd_e2e::Client::connect(server.address());
    for subscription in ["help 1", "help.> 2", "help crew 3"] {
        client_to_drop.subscribe(subscription);
    }
    assert_eq!(server.stats().subscriptions, before + 3);
    drop(client_to_drop);
    eventually_async("the subscriptions are removed", async || {
        server.stats().subscriptions == before
    })
    .await;
    let error = requester.request("help", "".into()).await.unwrap_err();
    assert_eq!(error.kind(), RequestErrorKind::NoResponders);
}
