use std::time::Duration;

use serde_json::Value;

use crate::client::Client;
use crate::{SYSTEM, start};

#[test]
fn requests_are_answered_without_jetstream() {
    let server = &mut start(&SYSTEM.replace("jetstream: enabled,", ""));
    let (system, _other) = (Client::system(server), Client::connect(server));
    assert_eq!(system.request(server, "$SYS.REQ.SERVER.PING.CONNZ", "")["data"]["total"], 2);
    let id = system.request(server, "$SYS.REQ.SERVER.PING", "")["server"]["id"].take();
    let reload = format!("$SYS.REQ.SERVER.{}.RELOAD", id.as_str().unwrap());
    assert!(system.request(server, &reload, "")["error"].is_object());
}

#[test]
fn report_waits_for_the_commit_that_it_shows_and_later_requests_wait_behind_it() {
    let server = &mut start(&format!("jetstream: enabled\n{SYSTEM}"));
    let (system, client) = (Client::system(server), Client::connect(server));
    client.create_stream(server);
    server.pause_disk();
    client.send_request(server, "s.a", "x");
    system.send_request(server, "$SYS.REQ.SERVER.PING.JSZ", "");
    system.send_request(server, "$SYS.REQ.SERVER.PING.CONNZ", "");
    assert_eq!(system.payloads(server), [""; 0]);
    server.resume_disk();
    let replies = system.payloads(server);
    let replies: Vec<Value> = replies.iter().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!([&replies[0]["data"]["messages"], &replies[1]["data"]["total"]], [1, 2]);
}

#[test]
fn events_and_heartbeats_are_published() {
    let server = &mut start(&format!("jetstream: enabled\n{SYSTEM}"));
    let system = Client::system(server);
    system.send(server, "SUB $SYS.ACCOUNT.A.DISCONNECT 1\r\nSUB $SYS.SERVER.*.STATSZ 2\r\n");
    let client = Client::connect(server);
    server.hang_up(client.0);
    assert_eq!(system.reply(server)["reason"], "Client Closed");
    server.advance(Duration::from_secs(10));
    assert!(system.reply(server)["statsz"]["jetstream"].is_object());
}

#[test]
fn health_check_shows_a_failing_disk() {
    let server = &mut start(&format!("jetstream: enabled\n{SYSTEM}"));
    let (system, client) = (Client::system(server), Client::connect(server));
    client.create_stream(server);
    server.disk().fail(0, u64::MAX);
    client.request(server, "s.a", "x");
    let health = system.request(server, "$SYS.REQ.SERVER.PING.HEALTHZ", "");
    assert_eq!(health["data"]["status_code"], 503);
}
