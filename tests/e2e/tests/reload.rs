//! Changing the settings of a running server.

use std::fs;

use natsd_e2e::{Client, Options, Process, Signal, Target, eventually};
use natsd_e2e::{on_every_runtime, on_every_server};

on_every_server!(
    lowered_max_payload_holds_for_open_connections,
    flags_still_override_the_reloaded_file,
    broken_file_or_fixed_setting_leaves_every_old_setting,
    log_and_pid_file_move,
    reload_needs_a_file,
);
on_every_runtime!(
    free_ports_are_no_change,
    shorter_ping_interval_holds_at_once,
    lowered_max_connections_closes_the_newest,
    lowered_max_subscriptions_closes_those_who_hold_more,
    lowered_max_pending_holds_for_open_connections,
    log_file_that_cannot_be_opened_leaves_every_old_setting,
    embedded_server_reloads_and_keeps_its_free_port,
);

/// Has the server try `config`, and returns why its `nth` refusal was one.
fn refusal(server: &Process, config: &str, nth: usize) -> String {
    server.write_config(config);
    server.signal(Signal::HUP);
    server.wait_for_nth_log("Failed to reload server configuration", nth)
}

fn lowered_max_payload_holds_for_open_connections(target: Target) {
    let server = target.config("max_payload: 100").start();
    let mut client = server.client();
    client.subscribe("a 1");
    server.reload("max_payload: 4");
    server.wait_for_log("Reloaded: max_payload = 4");
    assert_eq!(server.dial().info()["max_payload"], 4);
    client.publish("a", "four");
    client.expect("MSG a 1 4\r\nfour\r\n");
    client.publish("a", "five!");
    client.expect_error("Maximum Payload Violation");
}

fn flags_still_override_the_reloaded_file(target: Target) {
    let server = target.config("debug: false").args(["-D", "-V=false"]).start();
    server.reload("debug: false, trace: true");
    let mut client = server.client();
    client.subscribe("a 1");
    drop(client);
    server.wait_for_log("Client connection closed");
    assert!(!server.log().contains("[TRC]"));
}

fn broken_file_or_fixed_setting_leaves_every_old_setting(target: Target) {
    let server = target.config("max_payload: 100").start();
    let mut client = server.client();
    assert!(refusal(&server, "max_payload: 4, tls {", 0).contains("Parse error"));
    let why = refusal(&server, "max_payload: 4, server_name: other", 1);
    assert!(why.contains("server_name") || why.contains("ServerName"), "{why}");
    assert_eq!(server.dial().info()["max_payload"], 100);
    client.publish("a", "more than four");
    client.barrier();
    server.reload("max_payload: 4");
}

fn log_and_pid_file_move(target: Target) {
    let server = target.config("pid_file: first").start();
    server.write_config("pid_file: second, log_file: log");
    server.signal(Signal::HUP);
    let read = |name| fs::read_to_string(server.path(name)).unwrap_or_default();
    eventually("the log has moved", || read("log").contains("Reloaded server configuration"));
    assert_eq!(read("second"), server.pid().to_string());
}

fn free_ports_are_no_change(target: Target) {
    let config = "listen: '127.0.0.1:-1', http: '127.0.0.1:-1'
                  websocket { listen: '127.0.0.1:-1', no_tls: true }";
    let server = target.config(config).own_address().start();
    server.reload(format!("{config}, max_payload: 4"));
    let info = server.dial().info();
    assert_eq!((&info["max_payload"], &info["port"]), (&4.into(), &server.address().port().into()));
}

fn reload_needs_a_file(target: Target) {
    let server = target.start();
    assert!(refusal(&server, "", 0).contains("-c or --config"));
    server.client().barrier();
}

fn shorter_ping_interval_holds_at_once(target: Target) {
    let server = target.config("ping_interval: '1h'").start();
    let mut client = server.client();
    server.reload("ping_interval: '10ms', ping_max: 1");
    assert_eq!(client.raw_frame().unwrap(), b"PING\r\n");
    client.expect_error("Stale Connection");
}

fn lowered_max_connections_closes_the_newest(target: Target) {
    let server = target.config("max_connections: 3").start();
    let [mut oldest, newer @ ..] = [(); 3].map(|()| server.client());
    server.reload("max_connections: 1");
    for mut client in newer {
        client.expect_error("maximum connections exceeded");
        client.expect_closed();
    }
    oldest.barrier();
}

fn lowered_max_subscriptions_closes_those_who_hold_more(target: Target) {
    let server = target.config("max_subs: 2").start();
    let (mut modest, mut greedy) = (server.client(), server.client());
    modest.subscribe("a 1");
    greedy.subscribe("a 1");
    greedy.subscribe("b 2");
    server.reload("max_subs: 1");
    greedy.expect_error("maximum subscriptions exceeded");
    greedy.expect_closed();
    modest.barrier();
}

fn lowered_max_pending_holds_for_open_connections(target: Target) {
    let server = target.config("write_deadline: '5m'").start();
    let (mut idler, mut publisher) = (server.client(), server.client());
    idler.subscribe("a 1");
    server.reload("write_deadline: '5m', max_pending: 1MB");
    // More than the sockets hold, and less than the old limit.
    for _ in 0..32 {
        publisher.publish("a", vec![b'x'; 1_000_000]);
    }
    server.wait_for_log("MaxPending of 1048576 Exceeded");
}

fn log_file_that_cannot_be_opened_leaves_every_old_setting(target: Target) {
    let server = target.config("max_payload: 100").start();
    assert!(refusal(&server, "max_payload: 4, log_file: missing/log", 0).contains("missing/log"));
    assert_eq!(server.dial().info()["max_payload"], 100);
}

fn embedded_server_reloads_and_keeps_its_free_port(target: Target) {
    let server = target.embed(Options::ephemeral());
    let mut options = server.options();
    options.max_payload = 4;
    server.reload(options.clone()).unwrap();

    (options.max_payload, options.port) = (5, 1);
    let refusal = server.reload(options).unwrap_err();
    assert_eq!(refusal.to_string(), "port: cannot change without a restart");
    let info = Client::dial(server.address()).info();
    assert_eq!((&info["max_payload"], &info["port"]), (&4.into(), &server.address().port().into()));
}
