//! Each way for a connection to end: what the client is told, and which reason is kept.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_lite::StreamExt;
use nats_runtime_common::CloseReason::*;
use natsd_e2e::{Client, Options, Tap, Target, official, on_every_runtime};
use socket2::SockRef;

use crate::{PLAIN, close_reason, numbered};

on_every_runtime!(
    bad_input_ends_its_own_connection_and_costs_the_others_nothing,
    the_error_is_readable_behind_input_that_the_server_never_parsed,
    a_hang_up_and_a_reset_are_told_apart,
    a_failed_write_ends_the_connection,
    what_a_client_published_before_it_hung_up_is_delivered,
    wrong_credentials_and_late_ones_are_told_apart,
    one_connection_too_many_is_refused_until_another_leaves,
    one_subscription_too_many_is_refused_and_the_connection_stays,
    a_lowered_limit_closes_only_the_client_that_is_over_it,
    shutdown_is_the_reason_only_for_those_still_open,
);

async fn bad_input_ends_its_own_connection_and_costs_the_others_nothing(target: Target) {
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
    let bystander = official::connect(server.url()).await;
    let mut steady = bystander.subscribe("steady").await.unwrap();
    for (number, &(input, (error, reason))) in inputs.iter().enumerate() {
        let mut offender = Client::dial(server.address());
        let info = offender.log_in(PLAIN);
        bystander.publish("steady", numbered(number, 8).into()).await.unwrap();
        offender.send(input);
        offender.expect_error(error);
        offender.expect_closed();
        assert_eq!(close_reason(&server, &info), reason, "{input:?}");
        assert_eq!(steady.next().await.unwrap().payload, numbered(number, 8), "{input:?}");
    }
    assert_eq!(server.stats().received.messages, inputs.len() as u64);
    assert_eq!(bystander.statistics().connects.load(SeqCst), 1);
}

fn the_error_is_readable_behind_input_that_the_server_never_parsed(target: Target) {
    let server = target.start();
    let mut client = server.client();
    client.publish("big", vec![b'x'; 8 << 20]);
    client.expect_error("Maximum Payload Violation");
    client.expect_closed();
}

fn a_hang_up_and_a_reset_are_told_apart(target: Target) {
    let server = target.embed_config("");
    for (linger, reason) in [(None, ClientClosed), (Some(Duration::ZERO), ReadError)] {
        let mut client = Client::dial(server.address());
        let info = client.log_in(PLAIN);
        SockRef::from(client.stream()).set_linger(linger).unwrap();
        drop(client);
        assert_eq!(close_reason(&server, &info), reason);
    }
}

fn a_failed_write_ends_the_connection(target: Target) {
    let tap = Arc::new(Tap::default());
    let server = target.embed_tapped(Options::ephemeral(), tap.clone());
    let mut client = Client::dial(server.address());
    let info = client.log_in(PLAIN);
    tap.broken.store(true, SeqCst);
    client.send("PING\r\n");
    client.stream().shutdown(std::net::Shutdown::Write).unwrap();
    client.expect_closed();
    assert_eq!(close_reason(&server, &info), WriteError);
}

fn what_a_client_published_before_it_hung_up_is_delivered(target: Target) {
    let server = target.start();
    let mut listener = server.client();
    listener.subscribe("last 1");
    for number in 0..50 {
        // As `printf ... | nc` does, it reads not even INFO.
        server.dial().publish("last", numbered(number, 100));
        assert_eq!(listener.message().payload, numbered(number, 100));
    }
}

fn wrong_credentials_and_late_ones_are_told_apart(target: Target) {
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

fn one_connection_too_many_is_refused_until_another_leaves(target: Target) {
    let server = target.embed_config("max_connections: 2");
    let mut stayer = Client::connect(server.address());
    let mut leaver = Client::dial(server.address());
    let leaver_info = leaver.log_in(PLAIN);

    let mut extra = Client::dial(server.address());
    let info = extra.info();
    extra.expect_error("maximum connections exceeded");
    extra.expect_closed();
    assert_eq!(close_reason(&server, &info), MaxConnectionsExceeded);
    stayer.barrier();

    drop(leaver);
    assert_eq!(close_reason(&server, &leaver_info), ClientClosed);
    Client::connect(server.address()).barrier();
}

fn one_subscription_too_many_is_refused_and_the_connection_stays(target: Target) {
    let server = target.config("max_subscriptions: 1").start();
    let mut client = server.client();
    client.send("SUB a 1\r\nSUB b 2\r\n");
    client.expect_error("maximum subscriptions exceeded");
    client.send("UNSUB 1\r\nSUB b 3\r\nPUB b 0\r\n\r\n");
    assert_eq!(client.drain(), [b"MSG b 3 0\r\n\r\n"]);
}

fn a_lowered_limit_closes_only_the_client_that_is_over_it(target: Target) {
    let server = target.embed_config("");
    let (mut modest, mut greedy) =
        (Client::connect(server.address()), Client::dial(server.address()));
    let info = greedy.log_in(PLAIN);
    modest.subscribe("a 1");
    greedy.subscribe("a 1");
    greedy.subscribe("b 2");

    let mut options = server.options();
    options.max_subscriptions = Some(1);
    server.reload(options).unwrap();
    greedy.expect_error("maximum subscriptions exceeded");
    assert_eq!(close_reason(&server, &info), MaxSubscriptionsExceeded);
    modest.barrier();
}

async fn shutdown_is_the_reason_only_for_those_still_open(target: Target) {
    let server = target.embed_config("");
    let [mut open, mut failed] = [(); 2].map(|()| Client::dial(server.address()));
    let infos = [open.log_in(PLAIN), failed.log_in(PLAIN)];
    failed.send("NONSENSE\r\n");
    failed.expect_error("Unknown Protocol Operation");

    server.shutdown().await;
    open.expect_closed();
    assert_eq!(infos.map(|info| close_reason(&server, &info)), [ServerShutdown, ProtocolViolation]);
}
