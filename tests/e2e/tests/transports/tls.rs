//! The TLS handshake on the client listener: ordering, timeouts, limits and protocol settings.

use std::io::Write;
use std::net::TcpStream;

use natsd_e2e::pki::rustls::version::{TLS12, TLS13};
use natsd_e2e::pki::rustls::{CipherSuite, ClientConfig};
use natsd_e2e::pki::{Authority, TLS_FILES, TlsStream, tls_connect};
use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime, on_every_server};
use serde_json::Value;

use crate::{QUIET, assert_closed_without_data, assert_round_trips, connect_after_info};

on_every_server!(
    handshake_follows_info,
    flags_enable_tls,
    client_without_tls_is_closed,
    handshake_first_sends_no_plaintext,
    handshake_first_accepts_handshake_before_fallback_delay,
    handshake_first_falls_back_to_info_after_delay,
    allow_non_tls_accepts_plain_and_tls_clients_across_reload,
    half_open_handshake_times_out,
    handshake_counts_toward_max_connections,
    auth_timeout_starts_after_handshake,
    min_version_and_cipher_suites_are_enforced,
    connection_rate_limit_throttles_handshakes,
);
on_every_runtime!(
    oversized_handshake_message_is_rejected_immediately,
    forged_record_closes_only_its_connection,
    shutdown_does_not_wait_for_a_handshake,
    reload_turns_tls_on_and_off_for_new_clients,
    slow_consumer_gets_complete_messages_then_err,
    unwritten_bytes_count_toward_the_pending_total,
);

/// Starts a server with `keys` in its `tls` block, and `top_level` outside that block.
pub(crate) fn start(target: Target, keys: &str, top_level: &str) -> (Process, Authority) {
    let authority = Authority::default();
    (authority.with_tls_files(target.config(config(keys, top_level))).start(), authority)
}

/// The handshake timeout is long, for a loaded machine, unless `keys` overrides it.
pub(crate) fn config(keys: &str, top_level: &str) -> String {
    format!("debug: true\ntls {{ {TLS_FILES}, timeout: 600\n{keys} }}\n{top_level}")
}

/// Reads the plaintext INFO, and starts TLS.
pub(crate) fn upgrade(
    server: &Process,
    config: ClientConfig,
) -> std::io::Result<TlsStream<TcpStream>> {
    let mut client = server.dial();
    client.info();
    tls_connect(client.into_stream(), config, "localhost")
}

pub(crate) fn connect(server: &Process, authority: &Authority) -> Client<TlsStream<TcpStream>> {
    connect_after_info(upgrade(server, authority.client(None)).unwrap())
}

fn tls_flags(info: &Value) -> [bool; 2] {
    ["tls_required", "tls_available"].map(|field| info[field] == true)
}

fn handshake_follows_info(target: Target) {
    let (server, authority) = start(target, "", "");
    assert_eq!(tls_flags(&server.dial().info()), [true, false]);
    for version in [&TLS13, &TLS12] {
        let stream = upgrade(&server, authority.client_with(&[version], None)).unwrap();
        assert_round_trips(&mut connect_after_info(stream));
    }
    server.wait_for_log("TLS version 1.3, cipher suite TLS_AES_128_GCM_SHA256");
}

fn flags_enable_tls(target: Target) {
    let authority = Authority::default();
    let flags = ["--tls", "--tlscert", "server.pem", "--tlskey", "server.key"];
    let server = authority.with_tls_files(target.launch().args(flags)).start();
    server.wait_for_log("TLS required for client connections");
    connect(&server, &authority);
}

fn client_without_tls_is_closed(target: Target) {
    let (server, _) = start(target, "", "");
    let mut client = server.dial();
    client.info();
    client.send("CONNECT {}\r\nPING\r\n");
    client.expect_closed();
    server.wait_for_log("first record does not look like a TLS handshake");
    server.wait_for_log("closed: TLS Handshake Failure");
}

fn connect_tls_first(server: &Process, authority: &Authority) -> Value {
    let stream = tls_connect(server.dial().into_stream(), authority.client(None), "localhost");
    Client::from_stream(stream.unwrap()).log_in(QUIET)
}

fn handshake_first_sends_no_plaintext(target: Target) {
    let (server, authority) = start(target, "handshake_first: true", "");
    assert_eq!(tls_flags(&connect_tls_first(&server, &authority)), [true, false]);
    let mut plain = server.dial();
    plain.send("CONNECT {}\r\n");
    assert_closed_without_data(plain.into_stream());
}

fn handshake_first_accepts_handshake_before_fallback_delay(target: Target) {
    let (server, authority) = start(target, "handshake_first: '10m'", "");
    assert_eq!(tls_flags(&connect_tls_first(&server, &authority)), [true, false]);
}

fn handshake_first_falls_back_to_info_after_delay(target: Target) {
    let (server, authority) = start(target, "handshake_first: auto", "");
    connect(&server, &authority);
}

fn allow_non_tls_accepts_plain_and_tls_clients_across_reload(target: Target) {
    let (server, authority) = start(target, "", "allow_non_tls: true");
    let mut secured = connect(&server, &authority);
    secured.subscribe("a 1");
    server.reload(config("", "allow_non_tls: true, ping_max: 5"));
    let mut plain = server.dial();
    assert_eq!(tls_flags(&plain.log_in(QUIET)), [false, true]);
    plain.publish("a", "hi");
    assert_eq!(secured.message().text(), "hi");
    connect(&server, &authority);
}

fn half_open_handshake_times_out(target: Target) {
    let (server, _) = start(target, "timeout: 0.2", "");
    for sent in [&b""[..], b"\x16\x03\x01\x00\x80\x01"] {
        let mut client = server.dial();
        client.info();
        client.send(sent);
        client.expect_closed();
    }
    server.wait_for_nth_log("closed: TLS Handshake Failure", 1);
}

fn handshake_counts_toward_max_connections(target: Target) {
    let (server, _) = start(target, "", "max_connections: 1");
    let mut first = server.dial();
    first.info();
    first.send(b"\x16");
    server.wait_for_log(match target {
        Target::Reference => "Starting TLS client connection handshake",
        _ => "Client connection created",
    });
    let mut second = server.dial();
    second.info();
    second.expect_error("maximum connections exceeded");
    second.expect_closed();
}

fn auth_timeout_starts_after_handshake(target: Target) {
    let (server, authority) = start(target, "", "authorization { token: t, timeout: 0.2 }");
    let mut early = server.dial();
    early.info();
    // The second client's auth timeout fires only after the first client's would have, had it
    // started at accept.
    let late = upgrade(&server, authority.client(None)).unwrap();
    Client::from_stream(late).expect_error("Authentication Timeout");
    let early = tls_connect(early.into_stream(), authority.client(None), "localhost").unwrap();
    Client::from_stream(early).expect_error("Authentication Timeout");
}

fn min_version_and_cipher_suites_are_enforced(target: Target) {
    let (server, authority) = start(target, "min_version: '1.3'", "");
    assert!(upgrade(&server, authority.client_with(&[&TLS12], None)).is_err());
    connect(&server, &authority);

    let suites = "TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA, TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384";
    let (server, authority) = start(target, &format!("cipher_suites: [{suites}]"), "");
    let stream = upgrade(&server, authority.client_with(&[&TLS12], None)).unwrap();
    let suite = stream.conn.negotiated_cipher_suite().unwrap().suite();
    assert_eq!(suite, CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384);
    upgrade(&server, authority.client_with(&[&TLS13], None)).unwrap();
}

fn connection_rate_limit_throttles_handshakes(target: Target) {
    let (server, _) = start(target, "connection_rate_limit: 1", "");
    // A client that sends no handshake is closed either way, but gets an `-ERR` only if it is
    // throttled.
    let is_throttled = || {
        let mut client = server.dial();
        client.send("PING\r\n");
        client.frame().is_some_and(|frame| frame.starts_with(b"-ERR 'Connection throttling"))
    };
    eventually("a client is throttled", is_throttled);
    eventually("a client is accepted again", || !is_throttled());
}

fn oversized_handshake_message_is_rejected_immediately(target: Target) {
    let (server, _) = start(target, "", "");
    let mut client = server.dial();
    client.info();
    // A ClientHello that declares 16 MiB.
    client.send(b"\x16\x03\x01\x00\x04\x01\xff\xff\xff");
    server.wait_for_log("closed: TLS Handshake Failure");
}

fn forged_record_closes_only_its_connection(target: Target) {
    let (server, authority) = start(target, "", "");
    let mut other_client = connect(&server, &authority);
    let mut stream = connect(&server, &authority).into_stream();
    stream.sock.write_all(&[&b"\x17\x03\x03\x00\x20"[..], &[7; 32]].concat()).unwrap();
    assert_closed_without_data(stream);
    server.wait_for_log("read error: cannot decrypt");
    other_client.barrier();
}

fn shutdown_does_not_wait_for_a_handshake(target: Target) {
    let (mut server, _) = start(target, "", "");
    let mut client = server.dial();
    client.info();
    server.stop();
    client.expect_closed();
    server.wait_for_log("closed: Server Shutdown");
}

fn reload_turns_tls_on_and_off_for_new_clients(target: Target) {
    let authority = Authority::default();
    let server = authority.with_tls_files(target.config("debug: true")).start();
    let mut plain = server.client();
    server.reload(config("", ""));
    let mut secured = connect(&server, &authority);
    server.reload("debug: true");
    server.client();
    plain.barrier();
    secured.barrier();
}

fn slow_consumer_gets_complete_messages_then_err(target: Target) {
    let top_level = "allow_non_tls: true, max_pending: 1MB";
    let (server, authority) = start(target, "", top_level);
    crate::assert_slow_consumer_gets_err(&server, connect(&server, &authority));
}

fn unwritten_bytes_count_toward_the_pending_total(target: Target) {
    let (server, authority) = start(target, "", "allow_non_tls: true, http_port: -1");
    crate::assert_transport_buffer_is_counted(&server, connect(&server, &authority));
}
