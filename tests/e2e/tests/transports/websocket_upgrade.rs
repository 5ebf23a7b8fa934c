//! The WebSocket listener's settings and HTTP upgrade.

use natsd_e2e::pki::{Authority, Identity, TLS_FILES, cert_params, localhost, tls_connect};
use natsd_e2e::{Client, Process, Signal, Target, on_every_runtime, on_every_server};

use crate::websocket::{
    OFFER_DEFLATE, WebSocket, address, config, connect, dial, exchange, launch, request,
};
use crate::{QUIET, assert_closed_without_data, assert_round_trips};

on_every_server!(
    upgrade_response_has_negotiated_headers,
    invalid_upgrade_request_is_rejected,
    same_origin_rejects_other_origins,
    allowed_origins_rejects_unlisted_origins,
    invalid_websocket_settings_fail_startup,
    wss_listener_delivers_messages,
    wss_listener_verifies_client_certificates,
    wss_listener_applies_new_certificate_on_reload,
    client_counts_toward_max_connections_once_upgraded,
    websocket_ping_interval_applies_only_to_websocket_clients,
    websocket_authorization_accepts_cookie_credentials,
);
on_every_runtime!(
    half_open_upgrade_times_out,
    oversized_request_is_rejected_before_it_is_complete,
    reload_changes_the_origins_but_not_the_port,
);

fn status(server: &Process, request: &str) -> u16 {
    exchange(&mut dial(server), request)["HTTP/1.1 ".len()..][..3].parse().unwrap()
}

fn status_for_origin(server: &Process, origin: &str) -> u16 {
    status(server, &request(&format!("Origin: {origin}\r\n")))
}

fn upgrade_response_has_negotiated_headers(target: Target) {
    let server = launch(target, "compression: true, headers { X-Site: one }", "").start();
    let start = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
                 Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n";
    let deflate = "Sec-WebSocket-Extensions: permessage-deflate; server_no_context_takeover; \
                   client_no_context_takeover\r\n";
    let no_masking = "Nats-No-Masking: true\r\n";
    for (asked, agreed) in [("", ""), (OFFER_DEFLATE, deflate), (no_masking, no_masking)] {
        let head = exchange(&mut dial(&server), &request(asked));
        assert_eq!(head, format!("{start}{agreed}X-Site: one\r\n\r\n"));
    }
    let info = Client::from_stream(WebSocket::open(dial(&server), "")).info();
    assert_eq!(info["port"], address(&server).port());
}

#[test]
fn first_valid_deflate_offer_is_accepted_and_window_bits_echoed() {
    let server = launch(Target::Tokio, "compression: true", "").start();
    let offers = "Sec-WebSocket-Extensions: permessage-deflate; server_max_window_bits=10, \
                  permessage-deflate; server_max_window_bits=15\r\n";
    let head = exchange(&mut dial(&server), &request(offers));
    assert!(head.contains("_takeover; server_max_window_bits=15\r\n"), "{head}");
}

fn invalid_upgrade_request_is_rejected(target: Target) {
    let server = launch(target, "", "").start();
    for (good, bad, expected) in [
        ("GET", "POST", 405),
        ("GET /", "GET /mqtt", 404),
        ("Host: nats.test\r\n", "", 400),
        ("Upgrade: WebSocket", "Upgrade: h2c", 400),
        ("keep-alive, Upgrade", "keep-alive", 400),
        ("Version: 13", "Version: 8", 400),
        ("dGhlIHNhbXBsZSBub25jZQ==", "c2hvcnQ=", 400),
        ("GET / HTTP/1.1", "CONNECT {}", 400),
    ] {
        assert_eq!(status(&server, &request("").replace(good, bad)), expected, "{bad}");
    }
}

fn same_origin_rejects_other_origins(target: Target) {
    let server = launch(target, "same_origin: true", "").start();
    assert_eq!(status(&server, &request("")), 101);
    for origin in ["http://nats.test", "http://NATS.test:80"] {
        assert_eq!(status_for_origin(&server, origin), 101, "{origin}");
    }
    for origin in ["https://nats.test", "http://nats.test:81", "http://nats.test.other", "null"] {
        assert_eq!(status_for_origin(&server, origin), 403, "{origin}");
    }
}

fn allowed_origins_rejects_unlisted_origins(target: Target) {
    let keys = "allowed_origins: ['https://a.test', 'http://[::1]:8000']";
    let server = launch(target, keys, "").start();
    for origin in ["https://a.test", "https://a.test:443", "http://[::1]:8000"] {
        assert_eq!(status_for_origin(&server, origin), 101, "{origin}");
    }
    for origin in ["http://a.test", "https://b.a.test", "http://[::1]", "https://a.test@b.test"] {
        assert_eq!(status_for_origin(&server, origin), 403, "{origin}");
    }
}

fn invalid_websocket_settings_fail_startup(target: Target) {
    for (keys, error) in [
        ("no_tls: false", "websocket requires TLS configuration"),
        ("allowed_origins: ['ftp://a.test']", "must be absolute URLs"),
        ("headers { Upgrade: h2c }", "invalid header"),
    ] {
        let log = launch(target, keys, "").expect_startup_failure();
        assert!(log.contains(error), "{log}");
    }
}

fn start_wss(target: Target, tls_keys: &str) -> (Process, Authority) {
    let authority = Authority::default();
    let keys = format!("tls {{ {TLS_FILES}\n{tls_keys} }}");
    (authority.with_tls_files(launch(target, &keys, "")).start(), authority)
}

fn wss_listener_delivers_messages(target: Target) {
    let (server, authority) = start_wss(target, "");
    server.wait_for_log("Listening for websocket clients on wss://");
    let stream = tls_connect(dial(&server), authority.client(None), "localhost").unwrap();
    let mut client = Client::from_stream(WebSocket::open(stream, ""));
    assert_eq!(client.log_in(QUIET)["tls_required"], true);
    assert_round_trips(&mut client);
    assert_eq!(server.dial().info().get("tls_required"), None);
}

fn wss_listener_verifies_client_certificates(target: Target) {
    let (server, authority) = start_wss(target, "verify: true");
    let present =
        |identity| tls_connect(dial(&server), authority.client(identity), "localhost").unwrap();
    assert_closed_without_data(present(None));
    let identity = authority.issue(&cert_params("client", &[]));
    Client::from_stream(WebSocket::open(present(Some(&identity)), "")).log_in(QUIET);
}

fn wss_listener_applies_new_certificate_on_reload(target: Target) {
    let (server, _) = start_wss(target, "");
    let new = Authority::default();
    let Identity { cert, key } = new.issue(&localhost());
    server.write_file("new.pem", cert + &key);
    server.reload(config("tls { cert_file: new.pem, key_file: new.pem }", ""));
    tls_connect(dial(&server), new.client(None), "localhost").unwrap();
}

fn client_counts_toward_max_connections_once_upgraded(target: Target) {
    let server = launch(target, "", "max_connections: 1").start();
    let _not_upgraded = dial(&server);
    let _first = connect(&server, "");
    let mut second = Client::from_stream(WebSocket::open(dial(&server), ""));
    second.expect_error("maximum connections exceeded");
    assert_eq!(second.into_stream().close_status(), 1008);
}

fn websocket_ping_interval_applies_only_to_websocket_clients(target: Target) {
    let server = launch(target, "ping_interval: 100ms", "ping_max: 1").start();
    let mut by_tcp = server.client();
    let mut client = Client::from_stream(WebSocket::open(dial(&server), ""));
    client.send(format!("CONNECT {QUIET}\r\n"));
    client.expect_error("Stale Connection");
    by_tcp.barrier();
}

fn websocket_authorization_accepts_cookie_credentials(target: Target) {
    let keys =
        "authorization { user: web, password: pw, timeout: 600 }, user_cookie: u, pass_cookie: p";
    let server = launch(target, keys, "").start();
    server.client();
    connect(&server, "Cookie: other=1; u=web; p=\"pw\"\r\n");
    for cookies in ["", "Cookie: u=web; p=guess\r\n", "Cookie: u=web; xp=pw\r\n"] {
        let mut client = Client::from_stream(WebSocket::open(dial(&server), cookies));
        client.send(format!("CONNECT {QUIET}\r\n"));
        client.expect_error("Authorization Violation");
    }
}

fn half_open_upgrade_times_out(target: Target) {
    let server = launch(target, "handshake_timeout: 200ms", "").start();
    for sent in ["", "GET / HTTP/1.1\r\nHost: nats"] {
        let mut client = Client::from_stream(dial(&server));
        client.send(sent);
        client.expect_closed();
    }
    server.wait_for_nth_log("websocket handshake error: timed out", 1);
}

fn oversized_request_is_rejected_before_it_is_complete(target: Target) {
    let server = launch(target, "", "").start();
    for headers in [format!("Cookie: {}", "x".repeat(40_000)), "A: b\r\n".repeat(200)] {
        assert_eq!(status(&server, &format!("GET / HTTP/1.1\r\n{headers}")), 431);
    }
    connect(&server, &format!("Cookie: a={}\r\n", "x".repeat(20_000)));
}

fn reload_changes_the_origins_but_not_the_port(target: Target) {
    let server = launch(target, "", "").start();
    server.reload(config("origin: 'https://a.test'", ""));
    assert_eq!(status_for_origin(&server, "https://b.test"), 403);
    let info = Client::from_stream(WebSocket::open(dial(&server), "")).info();
    assert_eq!(info["port"], address(&server).port());
    server.write_config("debug: true");
    server.signal(Signal::HUP);
    server.wait_for_log("websocket.listen: cannot change without a restart");
}
