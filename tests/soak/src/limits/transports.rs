//! The limits of TLS, WebSocket, the PROXY protocol and the monitoring port.

use std::net::TcpStream;

use natsd_e2e::websocket::{
    BINARY, COMPRESSED, FINAL, OFFER_DEFLATE, WebSocket, deflate, frame, request,
};
use natsd_e2e::{Client, HttpResponse, Process};

use super::{Case, FLOOD_BYTES, expect_close, flood};
use crate::api::connect_json;

const WEBSOCKET: &str =
    "websocket { listen: '127.0.0.1:-1', no_tls: true, compression: true, handshake_timeout: 60 }";

pub(super) const CASES: &[Case] = &[
    Case {
        name: "TLS handshake size",
        config: "allow_non_tls: true
            tls { cert_file: server.pem, key_file: server.key, timeout: 60 }",
        exceed: |server| {
            // Full-size TLS records of a ClientHello that declares a length of 16 MiB.
            let record = [&b"\x16\x03\x01\x40\x00\x01\xff\xff\xff"[..], &[0; 0x4000 - 4]].concat();
            flood(server.dial().stream(), "", record);
            expect_close(server, "TLS Handshake Failure");
        },
    },
    Case {
        name: "TLS handshake time",
        config: "allow_non_tls: true
            tls { cert_file: server.pem, key_file: server.key, timeout: 1 }",
        exceed: |server| {
            let mut client = server.dial();
            client.send(b"\x16\x03\x01\x02\x00\x01");
            expect_close(server, "TLS Handshake Failure");
        },
    },
    Case {
        name: "PROXY header",
        config: "proxy_protocol: true",
        exceed: |server| {
            flood(server.dial().stream(), "PROXY TCP4 ", "1");
            expect_close(server, "Protocol Violation");
        },
    },
    Case {
        name: "WebSocket upgrade size",
        config: WEBSOCKET,
        exceed: |server| {
            flood(dial_websocket(server), "GET / HTTP/1.1\r\nCookie: ", "x");
            expect_heads_refused(|| dial_websocket(server), 128);
        },
    },
    Case {
        name: "WebSocket upgrade time",
        config: "websocket { listen: '127.0.0.1:-1', no_tls: true, handshake_timeout: 0.1 }",
        exceed: |server| {
            let mut client = Client::from_stream(dial_websocket(server));
            client.send("GET / HTTP/1.1\r\n");
            client.expect_closed();
        },
    },
    Case {
        name: "WebSocket frame size",
        config: WEBSOCKET,
        exceed: |server| {
            let socket = WebSocket::open(dial_websocket(server), "");
            // A frame header that declares 1 TiB, with a masking key of zero.
            let head = [&[FINAL | BINARY, 0xff][..], &(1_u64 << 40).to_be_bytes(), &[0; 4]];
            flood(socket.stream, [&head.concat()[..], b"CONNECT "].concat(), "x");
            expect_close(server, "Maximum Control Line Exceeded");
        },
    },
    Case { name: "WebSocket inflation", config: WEBSOCKET, exceed: inflation },
    Case {
        name: "HTTP request size",
        config: "",
        exceed: |server| {
            flood(server.dial_monitor(), "GET /", "x");
            expect_heads_refused(|| server.dial_monitor(), 100);
        },
    },
    Case {
        name: "HTTP request body",
        config: "",
        exceed: |server| {
            let head = "GET /varz HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n";
            flood(server.dial_monitor(), head, "x");
            assert_eq!(server.get("/healthz").status, 200);
        },
    },
    Case { name: "HTTP connections", config: "", exceed: http_connections },
];

fn dial_websocket(server: &Process) -> TcpStream {
    Client::dial(server.logged_address("Listening for websocket clients on ws")).into_stream()
}

/// Expects status 431 for a request with over 32 KiB of headers, and for a request with more than
/// `max_headers` headers.
fn expect_heads_refused(dial: impl Fn() -> TcpStream, max_headers: usize) {
    for headers in [format!("A: {}\r\n", "b".repeat(32 << 10)), "A: b\r\n".repeat(max_headers)] {
        assert_eq!(HttpResponse::exchange(dial(), request(&headers)).status, 431);
    }
}

fn inflation(server: &Process) {
    let socket = WebSocket::open(dial_websocket(server), OFFER_DEFLATE);
    let socket = Client::from_stream(socket).handshake(&connect_json("app")).into_stream();
    // Flushed deflate blocks can be concatenated once their `00 00 ff ff` trailer is restored.
    let megabyte = [deflate("PONG\r\n".repeat((1 << 20) / 6)), vec![0, 0, 0xff, 0xff]].concat();
    let bomb = frame(FINAL | COMPRESSED | BINARY, megabyte.repeat(FLOOD_BYTES >> 20));
    Client::from_stream(&socket.stream).send(bomb);
    server.wait_for_log("read error: maximum payload exceeded");
}

fn http_connections(server: &Process) {
    let send_request = |mut client: Client| {
        client.send("GET /healthz HTTP/1.1\r\nHost: nats.test\r\n\r\n");
        client.frame().map(|_| client)
    };
    let dial = || Client::from_stream(server.dial_monitor());
    let _held: Vec<_> = (0..512)
        .map(|_| send_request(dial()).expect("the first 512 connections are served"))
        .collect();
    assert!(send_request(dial()).is_none(), "one more was answered");
}
