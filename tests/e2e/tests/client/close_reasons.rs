//! Each way that a connection closes: the error that the client receives, and the recorded reason.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_lite::StreamExt;
use nats_runtime_common::CloseReason::*;
use natsd_e2e::{Client, Options, Tap, Target, on_every_runtime, rust_client};
use socket2::SockRef;

use crate::{PLAIN, close_reason, numbered};

on_every_runtime!(
    bad_input_closes_only_its_own_connection,
    err_reaches_client_despite_unread_input,
    fin_and_reset_have_different_close_reasons,
    write_error_closes_connection,
    messages_published_before_disconnect_are_delivered,
    auth_failure_and_auth_timeout_have_different_close_reasons,
    max_connections_rejects_clients_until_one_disconnects,
    max_subscriptions_rejects_sub_without_closing_connection,
    lowered_max_subscriptions_closes_only_client_over_limit,
    shutdown_close_reason_applies_only_to_open_connections,
);

async fn bad_input_closes_only_its_own_connection(target: Target) {
    let unknown = ("Unknown Protocol Operation", ProtocolViolation);
    let malformed = ("Parser Error", ParseError);
    let too_long = ("maximum control line exceeded", MaxControlLineExceeded);
    let inputs: &[(&str, _)] = &[
        ("PIxx\r\n", unknown),
        ("PUx a 0\r\n", unknown),
        ("\r\n", unknown),
        ("GET / HTTP/1.1\r\n", unknown),
        ("\0\u{ff}\r\n", unknown),
        ("PUB steady 1\r\nxyz", unknown),
        ("PUB steady\r\n", malformed),
        ("PUB steady a b 0\r\n", malformed),
        ("PUB steady -1\r\n", malformed),
        ("PUB steady 1234567890\r\n", malformed),
        ("SUB a b c d\r\n", malformed),
        ("UNSUB 1 many\r\n", malformed),
        ("CONNECT {\"verbose\":\r\n", malformed),
        ("CONNECT {\"verbose\":false,\"headers\":true}\r\nHPUB steady 5 4\r\n", malformed),
        ("RS+ $G steady\r\n", malformed),
        ("LMSG steady 0\r\n\r\n", malformed),
        ("MSG steady 1 0\r\n\r\n", malformed),
        ("INFO {}\r\n", malformed),
        ("+OK\r\n", malformed),
        (&format!("SUB {} 1\r\n", "a".repeat(4095)), too_long),
        (&format!("PING{}", " ".repeat(5000)), too_long),
        ("PUB steady 1048577\r\n", ("Maximum Payload Violation", MaxPayloadExceeded)),
        ("HPUB steady 0 0\r\n\r\n", ("message headers not supported", MessageHeaderViolation)),
        ("CONNECT {\"protocol\":9}\r\n", ("invalid client protocol", BadClientProtocolVersion)),
        (
            "CONNECT {\"no_responders\":true}\r\n",
            ("no responders requires headers support", NoRespondersRequiresHeaders),
        ),
    ];

    let server = target.embed_config("");
    let healthy = rust_client::connect(server.url()).await;
    let mut steady = healthy.subscribe("steady").await.unwrap();
    for (number, &(input, (error, reason))) in inputs.iter().enumerate() {
        let mut bad_client = Client::dial(server.address());
        let info = bad_client.log_in(PLAIN);
        healthy.publish("steady", numbered(number, 8).into()).await.unwrap();
        bad_client.send(input);
        bad_client.expect_error(error);
        bad_client.expect_closed();
        assert_eq!(close_reason(&server, &info), reason, "{input:?}");
        assert_eq!(steady.next().await.unwrap().payload, numbered(number, 8), "{input:?}");
    }
    assert_eq!(server.stats().received.messages, inputs.len() as u64);
    assert_eq!(healthy.statistics().connects.load(SeqCst), 1);
}

fn err_reaches_client_despite_unread_input(target: Target) {
    let server = target.start();
    let mut client = server.client();
    client.publish("big", vec![b'x'; 8 << 20]);
    client.expect_error("Maximum Payload Violation");
    client.expect_closed();
}

fn fin_and_reset_have_different_close_reasons(target: Target) {
    let server = target.embed_config("");
    for (linger, reason) in [(None, ClientClosed), (Some(Duration::ZERO), ReadError)] {
        let mut client = Client::dial(server.address());
        let info = client.log_in(PLAIN);
        SockRef::from(client.stream()).set_linger(linger).unwrap();
        drop(client);
        assert_eq!(close_reason(&server, &info), reason);
    }
}

fn write_error_closes_connection(target: Target) {
    let tap = Arc::new(Tap::default());
    let server = target.embed_tapped(Options::ephemeral(), tap.clone());
    let mut client = Client::dial(server.address());
    let info = client.log_in(PLAIN);
    tap.fail_writes.store(true, SeqCst);
    client.send("PING\r\n");
    client.stream().shutdown(std::net::Shutdown::Write).unwrap();
    client.expect_closed();
    assert_eq!(close_reason(&server, &info), WriteError);
}

fn messages_published_before_disconnect_are_delivered(target: Target) {
    let server = target.start();
    let mut subscriber = server.client();
    subscriber.subscribe("last 1");
    for number in 0..50 {
        // Like `printf ... | nc`, this client does not even read INFO.
        server.dial().publish("last", numbered(number, 100));
        assert_eq!(subscriber.message().payload, numbered(number, 100));
    }
}

fn auth_failure_and_auth_timeout_have_different_close_reasons(target: Target) {
    for (timeout, input, error, reason) in [
        (
            60.0,
            "CONNECT {\"auth_token\":\"no\"}\r\n",
            "Authorization Violation",
            AuthenticationFailure,
        ),
        (60.0, "SUB > 1\r\n", "Authorization Violation", AuthenticationFailure),
        (0.05, "CONNECT {", "Authentication Timeout", AuthenticationTimeout),
    ] {
        let server =
            target.embed_config(&format!("authorization {{ token: yes1, timeout: {timeout} }}"));
        let mut client = Client::dial(server.address());
        let info = client.info();
        client.send(input);
        client.expect_error(error);
        client.expect_closed();
        assert_eq!(close_reason(&server, &info), reason);
    }
}

fn max_connections_rejects_clients_until_one_disconnects(target: Target) {
    let server = target.embed_config("max_connections: 2");
    let mut first = Client::connect(server.address());
    let mut second = Client::dial(server.address());
    let second_info = second.log_in(PLAIN);

    let mut extra = Client::dial(server.address());
    let info = extra.info();
    extra.expect_error("maximum connections exceeded");
    extra.expect_closed();
    assert_eq!(close_reason(&server, &info), MaxConnectionsExceeded);
    first.barrier();

    drop(second);
    assert_eq!(close_reason(&server, &second_info), ClientClosed);
    Client::connect(server.address()).barrier();
}

fn max_subscriptions_rejects_sub_without_closing_connection(target: Target) {
    let server = target.config("max_subscriptions: 1").start();
    let mut client = server.client();
    client.send("SUB a 1\r\nSUB b 2\r\n");
    client.expect_error("maximum subscriptions exceeded");
    client.send("UNSUB 1\r\nSUB b 3\r\nPUB b 0\r\n\r\n");
    assert_eq!(client.drain(), [b"MSG b 3 0\r\n\r\n"]);
}

fn lowered_max_subscriptions_closes_only_client_over_limit(target: Target) {
    let server = target.embed_config("");
    let (mut within_limit, mut over_limit) =
        (Client::connect(server.address()), Client::dial(server.address()));
    let info = over_limit.log_in(PLAIN);
    within_limit.subscribe("a 1");
    over_limit.subscribe("a 1");
    over_limit.subscribe("b 2");

    let mut options = server.options();
    options.max_subscriptions = Some(1);
    server.reload(options).unwrap();
    over_limit.expect_error("maximum subscriptions exceeded");
    assert_eq!(close_reason(&server, &info), MaxSubscriptionsExceeded);
    within_limit.barrier();
}

async fn shutdown_close_reason_applies_only_to_open_connections(target: Target) {
    let server = target.embed_config("");
    let [mut open, mut failed] = [(); 2].map(|()| Client::dial(server.address()));
    let infos = [open.log_in(PLAIN), failed.log_in(PLAIN)];
    failed.send("NONSENSE\r\n");
    failed.expect_error("Unknown Protocol Operation");

    server.shutdown().await;
    open.expect_closed();
    assert_eq!(infos.map(|info| close_reason(&server, &info)), [ServerShutdown, ProtocolViolation]);
}
