//! A leaf that reaches its hub through an HTTP proxy.

use natsd_e2e::pki::{Authority, TLS_FILES};
use natsd_e2e::{Target, free_port};

use crate::relay::Relay;
use crate::traffic::check_both_ways;
use crate::{Pair, in_both_roles, links, start_connected, wait_for_links};

in_both_roles!(leaf_connects_through_proxy_with_credentials, refused_or_slow_tunnel_is_retried);

const OPENED: &str = "HTTP/1.1 200 Connection established\r\n\r\n";

fn proxy(relay: &Relay, keys: &str) -> String {
    format!("proxy {{ url: 'http://127.0.0.1:{}', {keys} }}", relay.port)
}

fn leaf_connects_through_proxy_with_credentials(pair: Pair) {
    let (authority, port) = (Authority::default(), free_port());
    let relay = Relay::start(port);
    relay.respond_with(OPENED);
    let websocket = format!("websocket {{ listen: '127.0.0.1:{port}', tls {{ {TLS_FILES} }} }}");
    let keys = proxy(&relay, "username: ann, password: 'p:w', timeout: '30s'");
    let keys = format!("{keys}, tls {{ ca_file: ca.pem }}");
    let leaf = pair.leaf_at(&format!("wss://127.0.0.1:{port}"), "", &keys);
    let (hub, leaf) = start_connected(
        authority.with_tls_files(pair.hub(&websocket, "")),
        authority.with_tls_files(leaf),
    );
    check_both_ways(&hub, &leaf, "tunnel");
    assert_eq!(links(&leaf)[0]["port"], relay.port);
    let request = relay.state.requests.lock().unwrap()[0].clone();
    assert!(request.starts_with(&format!("CONNECT 127.0.0.1:{port} HTTP/1.1\r\n")), "{request}");
    assert!(request.contains("\r\nProxy-Authorization: Basic YW5uOnA6dw==\r\n"), "{request}");
}

fn refused_or_slow_tunnel_is_retried(pair: Pair) {
    let port = free_port();
    let relay = Relay::start(port);
    let websocket = format!("websocket {{ listen: '127.0.0.1:{port}', no_tls: true }}");
    let hub = pair.hub(&websocket, "").start();
    relay.respond_with("HTTP/1.1 407 Who is it\r\nContent-Length: 0\r\n\r\n");
    let (url, keys) = (format!("ws://127.0.0.1:{port}"), proxy(&relay, "timeout: '500ms'"));
    let leaf = pair.leaf_at(&url, "connect_error_reports: 1", &keys).start();
    leaf.wait_for_log("proxy CONNECT failed: 407 Who is it");
    let failures = leaf.log().matches("failed to read proxy response").count();
    relay.respond_with("");
    leaf.wait_for_nth_log("failed to read proxy response", failures);
    assert!(links(&hub).is_empty());
    relay.respond_with(OPENED);
    wait_for_links(&hub, 1);
}

#[test]
fn tcp_remote_is_tunnelled_by_its_host_name() {
    let pair = Pair::new(Target::Tokio, Target::Smol);
    let relay = Relay::start(pair.port);
    relay.respond_with(OPENED);
    let leaf = pair.leaf_at(
        &format!("nats://localhost:{}", pair.port),
        "",
        &proxy(&relay, "timeout: '30s'"),
    );
    let (hub, leaf) = start_connected(pair.hub("", ""), leaf);
    check_both_ways(&hub, &leaf, "tcp");
    let request = relay.state.requests.lock().unwrap()[0].clone();
    assert!(request.starts_with("CONNECT localhost:") && !request.contains("Authorization"));
}
