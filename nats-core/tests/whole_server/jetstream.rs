use std::collections::BTreeSet;
use std::time::Duration;

use nats_core::Level;
use nats_core::testing::TestServer;

use crate::client::{Client, STREAM};
use crate::{options, start};

const NEXT: &str = "$JS.API.CONSUMER.MSG.NEXT.S.C";

fn with_stream(seed: u64) -> (TestServer, Client) {
    let mut server = TestServer::with_seed(options("jetstream: enabled"), seed).unwrap();
    let client = Client::connect(&mut server);
    client.create_stream(&mut server);
    (server, client)
}

#[test]
fn message_is_redelivered_exactly_at_its_ack_wait() {
    let (server, client) = &mut with_stream(0);
    assert_eq!(client.request(server, "s.a", "job")["seq"], 1);
    client.send_request(server, NEXT, "2");
    assert_eq!(client.payloads(server), ["job"]);
    server.advance(Duration::from_millis(29_999));
    assert_eq!(client.payloads(server), [""; 0]);
    server.advance(Duration::from_millis(1));
    assert!(client.receive(server)[0].reply.starts_with("$JS.ACK.S.C.2.1.2."));
}

#[test]
fn crash_keeps_what_was_acknowledged_and_may_lose_what_waited_for_the_disk() {
    let stored_afterwards = |seed| {
        let (server, client) = &mut with_stream(seed);
        client.request(server, "s.a", "acknowledged");
        server.pause_disk();
        client.send_request(server, "s.a", "waiting");
        assert_eq!(client.payloads(server), [""; 0]);
        server.crash();
        server.restart();
        Client::connect(server).stored_messages(server)
    };
    assert_eq!((0..20).map(stored_afterwards).collect::<BTreeSet<_>>(), [1, 2].into());
}

#[test]
fn resumed_disk_releases_the_ack() {
    let (server, client) = &mut with_stream(0);
    server.pause_disk();
    client.send_request(server, "s.a", "x");
    server.advance(Duration::from_secs(60));
    assert_eq!(client.payloads(server), [""; 0]);
    server.resume_disk();
    assert_eq!(client.reply(server)["seq"], 1);
}

#[test]
fn seed_decides_whether_a_crash_loses_an_unsynced_ack_and_a_restart_never_does() {
    let is_acked_afterwards = |seed, crashes| {
        let (server, client) = &mut with_stream(seed);
        client.request(server, "s.a", "job");
        client.send_request(server, NEXT, "1");
        let ack = format!("PUB {} 0\r\n\r\n", client.receive(server)[0].reply);
        client.send(server, &ack);
        if crashes {
            server.crash();
        }
        server.restart();
        let info = Client::connect(server).request(server, "$JS.API.CONSUMER.INFO.S.C", "");
        info["ack_floor"]["stream_seq"] == 1
    };
    let outcomes =
        |crashes| (0..20).map(|seed| is_acked_afterwards(seed, crashes)).collect::<Vec<_>>();
    assert_eq!(BTreeSet::from_iter(outcomes(true)), [false, true].into());
    assert_eq!(outcomes(true), outcomes(true));
    assert_eq!(outcomes(false), [true; 20]);
}

#[test]
fn shutdown_ends_waiting_pulls_with_a_status() {
    let (server, client) = &mut with_stream(0);
    client.send_request(server, NEXT, "1");
    server.shutdown();
    assert!(!server.is_running() && server.is_open(client.0));
    assert!(client.receive(server)[0].headers.contains("409 Server Shutdown"));
    assert!(!server.is_open(client.0));
}

#[test]
fn failing_disk_refuses_publishes_until_it_works_again() {
    let (server, client) = &mut with_stream(0);
    server.disk().fail(0, u64::MAX);
    assert!(client.request(server, "s.a", "x")["error"].is_object());
    let is_logged = |(level, line): &(_, String)| *level == Level::Error && line.contains("store");
    assert!(server.take_log().iter().any(is_logged));
    server.disk().fail(0, 0);
    server.advance(Duration::from_secs(60));
    assert_eq!(client.request(server, "s.a", "x")["seq"], 1);
}

#[test]
fn one_send_takes_full_effect_however_many_steps_that_needs() {
    let (server, client) = &mut with_stream(0);
    let mirror = r#"{"name":"M","mirror":{"name":"S"}}"#;
    client.request(server, "$JS.API.STREAM.CREATE.M", mirror);
    client.send(server, &format!("PUB s.a 500\r\n{}\r\n", "x".repeat(500)).repeat(20_000));
    assert_eq!(client.stored_messages(server), 20_000);
    assert_eq!(client.request(server, "$JS.API.STREAM.INFO.M", "")["state"]["messages"], 20_000);
}

#[test]
fn a_thousand_accounts_keep_their_own_streams_through_a_crash() {
    let account =
        |n| format!("A{n} {{ jetstream: enabled, users: [{{user: u{n}, password: p}}] }}\n");
    let accounts: String = (0..1000).map(account).collect();
    let server = &mut start(&format!("jetstream: enabled\naccounts {{ {accounts} }}"));
    let connect = |server: &mut TestServer, n| {
        let client = Client(server.connect());
        let login = format!(r#"{{"verbose":false,"user":"u{n}","pass":"p"}}"#);
        client.send(server, &format!("CONNECT {login}\r\nSUB inbox 0\r\n"));
        client
    };
    for n in 0..1000 {
        let client = connect(server, n);
        client.request(server, "$JS.API.STREAM.CREATE.S", STREAM);
        (0..n % 3).for_each(|_| drop(client.request(server, "s.a", "x")));
    }
    server.crash();
    server.restart();
    assert!((0..1000).all(|n| connect(server, n).stored_messages(server) == n % 3));
}

#[test]
fn pull_that_follows_an_uncommitted_deletion_gets_a_status() {
    for deletion in ["$JS.API.CONSUMER.DELETE.S.C", "$JS.API.STREAM.DELETE.S"] {
        let (server, client) = &mut with_stream(0);
        server.pause_disk();
        client.send_request(server, deletion, "");
        client.send_request(server, NEXT, "1");
        server.resume_disk();
        let replies = client.receive(server);
        assert!(replies.iter().any(|it| it.headers.starts_with("NATS/1.0 503")), "{replies:?}");
    }
}
