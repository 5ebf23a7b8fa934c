//! Leaf connections over TLS and WebSocket.

use natsd_e2e::pki::{Authority, TLS_FILES, cert_params};
use natsd_e2e::{Launch, Target, free_port};

use crate::traffic::check_both_ways;
use crate::{Pair, config, in_both_roles, links, remotes, start_connected};

in_both_roles!(
    tls_works_with_and_without_handshake_first,
    verify_and_map_maps_leaf_certificate_to_user,
    untrusted_hub_certificate_is_rejected_unless_insecure,
    leaf_connects_over_websocket_with_compression_no_masking_or_tls,
    leafnodes_pinned_certs_apply_to_dialled_hub,
);

fn tls(keys: &str) -> String {
    format!("tls {{ {keys} }}")
}

fn tls_works_with_and_without_handshake_first(pair: Pair) {
    let authority = Authority::default();
    for (hub_tls_first, leaf_tls_first) in
        [("false", false), ("true", true), ("'1s'", false), ("'30s'", true)]
    {
        let hub = pair.hub("", &tls(&format!("{TLS_FILES}, handshake_first: {hub_tls_first}")));
        let leaf =
            pair.leaf("", &tls(&format!("ca_file: ca.pem, handshake_first: {leaf_tls_first}")));
        let (hub, leaf) =
            start_connected(authority.with_tls_files(hub), authority.with_tls_files(leaf));
        check_both_ways(&hub, &leaf, "tls");
    }
}

fn verify_and_map_maps_leaf_certificate_to_user(pair: Pair) {
    let authority = Authority::default();
    let users = "authorization { users: [{ user: edge.example, account: A }] }";
    let block = format!("{users}\n{}", tls(&format!("{TLS_FILES}, verify_and_map: true")));
    let leaf = |host: &str| -> Launch {
        let identity = authority.issue(&cert_params("Edge", &[host]));
        let leaf = authority.with_tls_files(pair.leaf("", &tls(TLS_FILES)));
        leaf.file("server.pem", identity.cert).file("server.key", identity.key)
    };
    let (hub, _leaf) = start_connected(
        authority.with_tls_files(pair.hub("accounts { A {} }", &block)),
        leaf("edge.example"),
    );
    assert_eq!(links(&hub)[0]["account"], "A");
    leaf("other.example").start().wait_for_log("Authorization Violation");
}

fn untrusted_hub_certificate_is_rejected_unless_insecure(pair: Pair) {
    let hub = Authority::default().with_tls_files(pair.hub("", &tls(TLS_FILES))).start();
    let leaf = |keys: &str| Authority::default().with_tls_files(pair.leaf("", &tls(keys))).start();
    leaf("ca_file: ca.pem").wait_for_log("handshake error");
    assert!(links(&hub).is_empty());
    crate::wait_for_links(&leaf("insecure: true"), 1);
}

fn leaf_connects_over_websocket_with_compression_no_masking_or_tls(pair: Pair) {
    let (authority, port) = (Authority::default(), free_port());
    for (scheme, listener, keys) in [
        ("ws", "no_tls: true".into(), String::new()),
        ("ws", "no_tls: true, compression: true".into(), "ws_compression: true".into()),
        ("ws", "no_tls: true".into(), "ws_no_masking: true".into()),
        ("wss", tls(TLS_FILES), tls("ca_file: ca.pem")),
    ] {
        let listener: String = listener;
        let hub = pair.hub(&format!("websocket {{ listen: '127.0.0.1:{port}', {listener} }}"), "");
        let leaf = pair.leaf_at(&format!("{scheme}://127.0.0.1:{port}/behind/proxy"), "", &keys);
        let (hub, leaf) =
            start_connected(authority.with_tls_files(hub), authority.with_tls_files(leaf));
        check_both_ways(&hub, &leaf, scheme);
    }
}

#[test]
fn tls_url_sends_no_credentials_to_a_hub_without_tls() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let hub = pair.hub("", "").start();
    let leaf = pair.leaf_at(&pair.url("u:p@").replace("nats-leaf", "tls"), "", "").start();
    leaf.wait_for_log("the hub does not offer TLS");
    assert!(links(&hub).is_empty());
}

#[test]
fn websocket_rejects_leaf_without_leafnodes_listener() {
    let (pair, port) = (Pair::new(Target::Tokio, Target::Tokio), free_port());
    let _hub = pair
        .hub
        .config(format!("websocket {{ listen: '127.0.0.1:{port}', no_tls: true }}"))
        .start();
    let leaf = pair.leaf_at(&format!("ws://127.0.0.1:{port}"), "", "").start();
    leaf.wait_for_log("status 404");
}

fn leafnodes_pinned_certs_apply_to_dialled_hub(pair: Pair) {
    let authority = Authority::default();
    let hub = authority.with_tls_files(pair.hub("", &tls(TLS_FILES))).start();
    let pins = tls(&format!("{TLS_FILES}, pinned_certs: ['{}']", "ab".repeat(32)));
    let remote = format!("url: '{}'\n{}", pair.url(""), tls("ca_file: ca.pem"));
    let leaf = pair.leaf.config(config("", &format!("{pins}\n{}", remotes(&[&remote]))));
    authority.with_tls_files(leaf).start().wait_for_log("not pinned");
    assert!(links(&hub).is_empty());
}
