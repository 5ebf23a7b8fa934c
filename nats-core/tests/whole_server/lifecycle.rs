//! The seed, log, reload, crash and restart of a `TestServer`.

use nats_core::testing::TestServer;
use nats_core::{CloseReason, Level};

use crate::client::{Client, streams_that_feed_each_other};
use crate::{options, start};

#[test]
fn seed_decides_the_output() {
    let first_info = |seed| {
        let mut server = TestServer::with_seed(options(""), seed).unwrap();
        let client = server.connect();
        server.receive(client)
    };
    assert_eq!(first_info(1), first_info(1));
    assert_ne!(first_info(1), first_info(2));
}

#[test]
fn reload_applies_to_open_connections_and_to_a_restart() {
    let server = &mut start("");
    let first = Client::connect(server);
    assert!(server.reload(options("port: 1")).is_err());
    server.reload(options("max_payload: 1")).unwrap();
    first.send(server, "PUB a 2\r\nxx\r\n");
    let is_logged = |(level, line): &(_, String)| *level == Level::Error && line.contains("cid:1");
    assert!(server.take_log().iter().any(is_logged));
    assert_eq!(server.take_log(), []);

    let idle = Client::connect(server);
    server.restart();
    let second = Client::connect(server);
    assert_eq!(server.close_reason(second.0), None);
    second.send(server, "PUB a 2\r\nxx\r\n");
    let reasons = [first, idle, second].map(|client| server.close_reason(client.0).unwrap());
    let too_large = CloseReason::MaxPayloadExceeded;
    assert_eq!(reasons, [too_large, CloseReason::ServerShutdown, too_large]);
}

#[test]
fn connections_from_before_a_restart_stay_closed() {
    let server = &mut start("");
    let before = Client::connect(server);
    server.crash();
    let during = Client::connect(server);
    assert!(!server.is_running() && server.reload(options("")).is_err());
    server.restart();
    let after = [(); 2].map(|()| Client::connect(server));
    for client in [before, during] {
        client.send(server, "PUB inbox 1\r\nx\r\n");
        assert_eq!((server.is_open(client.0), server.receive(client.0)), (false, vec![]));
    }
    assert!(after.iter().all(|client| client.payloads(server).is_empty()));
}

#[test]
fn endless_effects_panic() {
    let mut server = start("jetstream: enabled");
    let client = Client::connect(&mut server);
    server.send(client.0, &streams_that_feed_each_other());
    let panic =
        std::panic::catch_unwind(move || client.send(&mut server, "PUB a 0\r\n\r\n")).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&"the server never becomes idle"));
}

#[test]
fn dial_of_a_server_in_no_network_fails_with_a_log_line() {
    let mut server = start("leafnodes { remotes: [{ url: 'nats://hub' }] }");
    assert!(server.take_log().iter().any(|(_, line)| line.contains("TestNetwork")));
}

#[test]
fn auth_callout_cannot_be_added_to_a_server_whose_id_is_not_its_key() {
    let issuer = "ABJHLOVMPA4CI6R5KLNGOB4GSLNIY7IOUPAJC4YFNDLQVIOBYQGUWVLA";
    let callout = format!(
        "authorization {{ users: [{{user: a, password: a}}], auth_callout {{ issuer: {issuer}, auth_users: [a] }} }}"
    );
    assert!(start("").reload(options(&callout)).unwrap_err().to_string().contains("auth_callout"));
    assert_eq!(start(&callout).reload(options("")), Ok(()));
}
