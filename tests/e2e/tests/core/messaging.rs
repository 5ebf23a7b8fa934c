//! Publishing and subscribing, mostly through the `async-nats` client.

use std::collections::BTreeSet;

use async_nats::{Client, ConnectOptions, HeaderMap, RequestErrorKind, Subscriber};
use futures_lite::{StreamExt, stream};
use natsd_e2e::official::{connect, connect_with};
use natsd_e2e::{Target, eventually_async, on_every_runtime, on_every_server};

use crate::{PLAIN, numbered};

on_every_server!(
    wildcards_select_subjects_and_order_is_kept,
    payloads_of_every_size_arrive_intact,
    headers_arrive_with_their_message,
    many_requests_in_flight_each_get_their_own_reply,
    a_request_that_nobody_hears_fails_at_once,
    a_queue_group_shares_the_work,
    a_client_without_echo_hears_only_others,
    a_subscription_ends_at_its_count,
    draining_keeps_what_was_on_its_way,
    credentials_decide_who_connects,
    verbose_mode_acknowledges_each_operation,
);
on_every_runtime!(
    only_a_pedantic_client_is_stopped_from_publishing_to_a_wildcard,
    counters_add_up,
    a_client_that_leaves_takes_its_subscriptions_along,
);

/// Waits until the server has handled all that `client` sent. `flush` waits only for the socket.
async fn settle(client: &Client) {
    let refusal = client.request("_SETTLE", "".into()).await.unwrap_err();
    assert_eq!(refusal.kind(), RequestErrorKind::NoResponders);
}

async fn subscribe(client: &Client, subject: &'static str) -> Subscriber {
    let subscriber = client.subscribe(subject).await.unwrap();
    settle(client).await;
    subscriber
}

async fn publish(client: &Client, subject: &'static str, payload: impl Into<Vec<u8>>) {
    client.publish(subject, payload.into().into()).await.unwrap();
}

async fn wildcards_select_subjects_and_order_is_kept(target: Target) {
    let server = target.start();
    let (publisher, listener) = (connect(server.url()).await, connect(server.url()).await);
    let expectations: [(_, &[_]); 3] = [
        (subscribe(&listener, "eu.end").await, &["eu.end"]),
        (subscribe(&listener, "*.end").await, &["us.end", "eu.end"]),
        (subscribe(&listener, "eu.>").await, &["eu.b", "eu.a.end", "eu.end"]),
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
    let mut noise = vec![0; client.server_info().max_payload];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    // Around each power of two, where buffers and the ways of copying change.
    let sizes = (0..20).flat_map(|power| [(1 << power) - 1, 1 << power]).chain([noise.len()]);
    for size in sizes.clone() {
        publish(&client, "blob", &noise[..size]).await;
    }
    for mut subscriber in subscribers {
        for size in sizes.clone() {
            assert!(subscriber.next().await.unwrap().payload == noise[..size], "{size} bytes");
        }
    }
}

async fn headers_arrive_with_their_message(target: Target) {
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

async fn many_requests_in_flight_each_get_their_own_reply(target: Target) {
    let server = target.start();
    let (asker, responder) = (connect(server.url()).await, connect(server.url()).await);
    let mut requests = subscribe(&responder, "echo").await;
    tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            responder.publish(request.reply.unwrap(), request.payload).await.unwrap();
        }
    });
    let mut asking = tokio::task::JoinSet::new();
    for number in 0..200 {
        let asker = asker.clone();
        asking.spawn(async move {
            let reply = asker.request("echo", numbered(number, 8).into()).await.unwrap();
            assert_eq!(reply.payload, numbered(number, 8));
        });
    }
    asking.join_all().await;
}

async fn a_request_that_nobody_hears_fails_at_once(target: Target) {
    let server = target.start();
    let refusal = connect(server.url()).await.request("void", "?".into()).await.unwrap_err();
    assert_eq!(refusal.kind(), RequestErrorKind::NoResponders);
}

async fn a_queue_group_shares_the_work(target: Target) {
    const JOBS: usize = 200;
    let server = target.start();
    let join = async |member: usize| {
        let client = connect(server.url()).await;
        let jobs = client.queue_subscribe("jobs", "workers".into()).await.unwrap();
        settle(&client).await;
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

async fn a_client_without_echo_hears_only_others(target: Target) {
    let server = target.start();
    let client = connect_with(ConnectOptions::new().no_echo(), server.url()).await.unwrap();
    let mut chat = subscribe(&client, "chat").await;
    publish(&client, "chat", "mine").await;
    settle(&client).await;
    server.client().publish("chat", "theirs");
    assert_eq!(chat.next().await.unwrap().payload, "theirs");
}

async fn a_subscription_ends_at_its_count(target: Target) {
    let server = target.start();
    let client = connect(server.url()).await;
    let mut subscriber = subscribe(&client, "tick").await;
    subscriber.unsubscribe_after(3).await.unwrap();
    for _ in 0..3 {
        publish(&client, "tick", "").await;
    }
    // The client counts too, so only the server's refusal shows that it has.
    let refusal = client.request("tick", "".into()).await.unwrap_err();
    assert_eq!(refusal.kind(), RequestErrorKind::NoResponders);
    assert_eq!(subscriber.count().await, 3);
}

async fn draining_keeps_what_was_on_its_way(target: Target) {
    let server = target.start();
    let client = connect(server.url()).await;
    let mut subscriber = subscribe(&client, "work").await;
    for _ in 0..100 {
        publish(&client, "work", "").await;
    }
    settle(&client).await;
    subscriber.drain().await.unwrap();
    publish(&client, "work", "too late").await;
    assert_eq!(subscriber.count().await, 100);
}

async fn credentials_decide_who_connects(target: Target) {
    let token = |token: &str| ConnectOptions::with_token(token.into());
    let password = |word: &str| ConnectOptions::with_user_and_password("ann".into(), word.into());
    for (config, right, wrong) in [
        ("token: sesame", token("sesame"), token("sesam")),
        ("user: ann, password: sesame", password("sesame"), password("Sesame")),
    ] {
        let server = target.config(format!("authorization {{ {config} }}")).start();
        settle(&connect_with(right, server.url()).await.unwrap()).await;
        for stranger in [wrong, ConnectOptions::new()] {
            let refusal = connect_with(stranger, server.url()).await.unwrap_err();
            assert_eq!(refusal.kind(), async_nats::ConnectErrorKind::AuthorizationViolation);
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

fn only_a_pedantic_client_is_stopped_from_publishing_to_a_wildcard(target: Target) {
    let server = target.start();
    let mut listener = server.client();
    listener.subscribe("> 1");

    let mut pedantic = server.dial().handshake(r#"{"verbose":false,"pedantic":true}"#);
    pedantic.publish("foo.*", "dropped");
    assert_eq!(pedantic.drain(), [b"-ERR 'Invalid Publish Subject'\r\n"]);
    let mut lax = server.dial().handshake(PLAIN);
    lax.publish("foo.*", "routed");
    lax.barrier();
    assert_eq!(listener.drain(), [b"MSG foo.* 1 6\r\nrouted\r\n"]);
}

async fn counters_add_up(target: Target) {
    let server = target.embed_config("");
    let named =
        async |name| connect_with(ConnectOptions::new().name(name), server.url()).await.unwrap();
    let (publisher, listener) = (named("publisher").await, named("listener").await);
    let copies = [listener.subscribe("n").await.unwrap(), listener.subscribe("*").await.unwrap()];
    let report = |name| server.connections().into_iter().find(|it| it.name() == name).unwrap();
    eventually_async("both are subscribed", async || report("listener").subscriptions == 2).await;

    for _ in 0..500 {
        publish(&publisher, "n", [0; 10]).await;
    }
    for subscriber in copies {
        assert_eq!(subscriber.take(500).count().await, 500);
    }
    let stats = server.stats();
    let figures =
        [report("publisher").received, stats.received, report("listener").sent, stats.sent]
            .map(|traffic| (traffic.messages, traffic.bytes));
    assert_eq!(figures, [(500, 5_000), (500, 5_000), (1_000, 10_000), (1_000, 10_000)]);
    assert_eq!((stats.connections, stats.total_connections), (2, 2));
}

async fn a_client_that_leaves_takes_its_subscriptions_along(target: Target) {
    let server = target.embed_config("");
    let asker = connect(server.url()).await;
    settle(&asker).await;
    let before = server.stats().subscriptions;

    let mut leaver = natsd_e2e::Client::connect(server.address());
    for subscription in ["help 1", "help.> 2", "help crew 3"] {
        leaver.subscribe(subscription);
    }
    assert_eq!(server.stats().subscriptions, before + 3);
    drop(leaver);
    eventually_async("they are gone", async || server.stats().subscriptions == before).await;
    let refusal = asker.request("help", "".into()).await.unwrap_err();
    assert_eq!(refusal.kind(), RequestErrorKind::NoResponders);
}
