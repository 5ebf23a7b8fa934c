//! Configuration reload.

use std::fs;

use natsd_e2e::{Client, Options, Process, Signal, Target, eventually};
use natsd_e2e::{on_every_runtime, on_every_server};

on_every_server!(
    lowered_max_payload_applies_to_open_connections,
    flags_still_override_the_reloaded_file,
    parse_error_or_non_reloadable_change_keeps_old_config,
    log_file_and_pid_file_can_change,
    reload_without_config_file_fails,
);
on_every_runtime!(
    random_ports_do_not_count_as_changed,
    shorter_ping_interval_applies_immediately,
    lowered_max_connections_closes_newest_clients,
    lowered_max_subscriptions_closes_clients_over_limit,
    lowered_max_pending_applies_to_open_connections,
    log_file_open_error_keeps_old_config,
    embedded_server_reloads_and_keeps_its_random_port,
);

/// Triggers a reload of `config` that must fail, and returns the log line. `nth` is the number of
/// earlier failures.
fn reload_error(server: &Process, config: &str, nth: usize) -> String {
    server.write_config(config);
    server.signal(Signal::HUP);
    server.wait_for_nth_log("Failed to reload server configuration", nth)
}

fn lowered_max_payload_applies_to_open_connections(target: Target) {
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

fn parse_error_or_non_reloadable_change_keeps_old_config(target: Target) {
    let server = target.config("max_payload: 100").start();
    let mut client = server.client();
    assert!(reload_error(&server, "max_payload: 4, tls {", 0).contains("Parse error"));
    let line = reload_error(&server, "max_payload: 4, server_name: other", 1);
    assert!(line.contains("server_name") || line.contains("ServerName"), "{line}");
    assert_eq!(server.dial().info()["max_payload"], 100);
    client.publish("a", "more than four");
    client.barrier();
    server.reload("max_payload: 4");
}

fn log_file_and_pid_file_can_change(target: Target) {
    let server = target.config("pid_file: first").start();
    server.write_config("pid_file: second, log_file: log");
    server.signal(Signal::HUP);
    let read = |name| fs::read_to_string(server.path(name)).unwrap_or_default();
    eventually("the log has moved", || read("log").contains("Reloaded server configuration"));
    assert_eq!(read("second"), server.pid().to_string());
}

fn random_ports_do_not_count_as_changed(target: Target) {
    let config = "listen: '127.0.0.1:-1', http: '127.0.0.1:-1'
                  websocket { listen: '127.0.0.1:-1', no_tls: true }";
    let server = target.config(config).without_default_address().start();
    server.reload(format!("{config}, max_payload: 4"));
    let info = server.dial().info();
    assert_eq!((&info["max_payload"], &info["port"]), (&4.into(), &server.address().port().into()));
}

fn reload_without_config_file_fails(target: Target) {
    let server = target.start();
    assert!(reload_error(&server, "", 0).contains("-c or --config"));
    server.client().barrier();
}

fn shorter_ping_interval_applies_immediately(target: Target) {
    let server = target.config("ping_interval: '1h'").start();
    let mut client = server.client();
    server.reload("ping_interval: '10ms', ping_max: 1");
    assert_eq!(client.raw_frame().unwrap(), b"PING\r\n");
    client.expect_error("Stale Connection");
}

fn lowered_max_connections_closes_newest_clients(target: Target) {
    let server = target.config("max_connections: 3").start();
    let [mut oldest, newer @ ..] = [(); 3].map(|()| server.client());
    server.reload("max_connections: 1");
    for mut client in newer {
        client.expect_error("maximum connections exceeded");
        client.expect_closed();
    }
    oldest.barrier();
}

fn lowered_max_subscriptions_closes_clients_over_limit(target: Target) {
    let server = target.config("max_subs: 2").start();
    let (mut within_limit, mut over_limit) = (server.client(), server.client());
    within_limit.subscribe("a 1");
    over_limit.subscribe("a 1");
    over_limit.subscribe("b 2");
    server.reload("max_subs: 1");
    over_limit.expect_error("maximum subscriptions exceeded");
    over_limit.expect_closed();
    within_limit.barrier();
}

fn lowered_max_pending_applies_to_open_connections(target: Target) {
    let server = target.config("write_deadline: '5m'").start();
    let (mut slow_client, mut publisher) = (server.client(), server.client());
    slow_client.subscribe("a 1");
    server.reload("write_deadline: '5m', max_pending: 1MB");
    // The total is more than the socket buffers hold, and less than the old limit.
    for _ in 0..32 {
        publisher.publish("a", vec![b'x'; 1_000_000]);
    }
    server.wait_for_log("MaxPending of 1048576 Exceeded");
}

fn log_file_open_error_keeps_old_config(target: Target) {
    let server = target.config("max_payload: 100").start();
    assert!(
        reload_error(&server, "max_payload: 4, log_file: missing/log", 0).contains("missing/log")
    );
    assert_eq!(server.dial().info()["max_payload"], 100);
}

fn embedded_server_reloads_and_keeps_its_random_port(target: Target) {
    let server = target.embed(Options::ephemeral());
    let mut options = server.options();
    options.max_payload = 4;
    server.reload(options.clone()).unwrap();

    (options.max_payload, options.port) = (5, 1);
    let error = server.reload(options).unwrap_err();
    assert_eq!(error.to_string(), "port: cannot change without a restart");
    let info = Client::dial(server.address()).info();
    assert_eq!((&info["max_payload"], &info["port"]), (&4.into(), &server.address().port().into()));
}
