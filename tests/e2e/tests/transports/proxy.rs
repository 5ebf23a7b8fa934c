//! The PROXY protocol.

use std::io::{Read, Write};

use natsd_e2e::pki::tls_connect;
use natsd_e2e::{Client, Target, on_every_runtime, on_every_server};
use serde_json::Value;

use crate::tls;

on_every_server!(
    header_sets_client_ip,
    malformed_header_closes_the_connection,
    header_is_rejected_unless_proxy_protocol_is_enabled,
    header_precedes_tls_handshake,
);
on_every_runtime!(header_precedes_handshake_first_with_fallback);

pub(crate) const V1: &[u8] = b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 4222\r\n";

fn v2(command: u8, extensions: usize) -> Vec<u8> {
    let body = [&[192, 0, 2, 7, 192, 0, 2, 1, 0, 1, 0, 2], &vec![0; extensions][..]].concat();
    let len = u16::try_from(body.len()).unwrap().to_be_bytes();
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command, 0x11], &len, &body].concat()
}

/// Sends `header` and CONNECT, and returns the `client_ip` of the INFO that follows.
pub(crate) fn client_ip<S: Read + Write>(mut client: Client<S>, header: &[u8]) -> Value {
    client.send([header, b"CONNECT {\"verbose\":false,\"protocol\":1}\r\nPING\r\n"].concat());
    client.expect("PONG\r\n");
    client.info()["client_ip"].take()
}

fn header_sets_client_ip(target: Target) {
    let server = target.config("proxy_protocol: true").start();
    for (header, address) in [
        (V1, "192.0.2.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 1 2\r\n", "2001:db8::7"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (&v2(0x21, 0), "192.0.2.7"),
        (&v2(0x21, 60_000), "192.0.2.7"),
        (&v2(0x20, 0), "127.0.0.1"),
        (b"", "127.0.0.1"),
    ] {
        let mut client = server.dial();
        assert_eq!(client.info()["client_ip"], Value::Null);
        assert_eq!(client_ip(client, header), address);
    }
}

fn malformed_header_closes_the_connection(target: Target) {
    let server = target.config("proxy_protocol: true, debug: true").start();
    let oversized = [&b"PROXY "[..], &[b'x'; 200]].concat();
    for header in [&b"PROXY TCP4 nowhere 192.0.2.1 1 2\r\n"[..], &oversized, &v2(0x31, 0)] {
        let mut client = server.dial();
        client.info();
        client.send(header);
        client.expect_closed();
    }
    server.wait_for_nth_log("Error reading PROXY protocol header", 2);
    server.wait_for_nth_log("closed: Protocol Violation", 2);
}

fn header_is_rejected_unless_proxy_protocol_is_enabled(target: Target) {
    let server = target.start();
    let mut client = server.dial();
    client.send(V1);
    client.expect_error("Unknown Protocol Operation");
}

fn header_precedes_tls_handshake(target: Target) {
    for top_level in ["proxy_protocol: true", "proxy_protocol: true, allow_non_tls: true"] {
        let (server, authority) = tls::start(target, "", top_level);
        let mut client = server.dial();
        client.send(V1);
        client.info();
        let stream =
            tls_connect(client.into_stream(), authority.client(None), "localhost").unwrap();
        assert_eq!(client_ip(Client::from_stream(stream), b""), "192.0.2.7");
    }
    assert_header_precedes_first_handshake(target, "handshake_first: true");
}

fn header_precedes_handshake_first_with_fallback(target: Target) {
    assert_header_precedes_first_handshake(target, "handshake_first: '10m'");

    let (server, authority) = tls::start(target, "handshake_first: auto", "proxy_protocol: true");
    let mut client = server.dial();
    client.send(V1);
    client.info();
    let stream = tls_connect(client.into_stream(), authority.client(None), "localhost").unwrap();
    assert_eq!(client_ip(Client::from_stream(stream), b""), "192.0.2.7");
}

fn assert_header_precedes_first_handshake(target: Target, keys: &str) {
    let (server, authority) = tls::start(target, keys, "proxy_protocol: true");
    let mut client = server.dial();
    client.send(v2(0x21, 0));
    let stream = tls_connect(client.into_stream(), authority.client(None), "localhost").unwrap();
    assert_eq!(Client::from_stream(stream).info()["client_ip"], "192.0.2.7");
}
