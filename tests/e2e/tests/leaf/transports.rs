//! Links over TLS and WebSocket.

use natsd_e2e::pki::{Authority, TLS_FILES, named};
use natsd_e2e::{Launch, Target, free_port};

use crate::traffic::check_both_ways;
use crate::{Pair, config, in_both_roles, joined, links, remotes};

in_both_roles!(
    tls_comes_after_or_before_info,
    certificate_of_the_leaf_names_its_user,
    hub_of_an_unknown_authority_is_refused_unless_insecure,
    websocket_carries_a_link_in_each_of_its_forms,
    pins_of_the_leafnodes_block_hold_for_a_dialled_hub,
);

fn tls(keys: &str) -> String {
    format!("tls {{ {keys} }}")
}

fn tls_comes_after_or_before_info(pair: Pair) {
    let authority = Authority::default();
    for (of_hub, of_leaf) in [("false", false), ("true", true), ("'1s'", false), ("'30s'", true)] {
        let hub = pair.hub("", &tls(&format!("{TLS_FILES}, handshake_first: {of_hub}")));
        let leaf = pair.leaf("", &tls(&format!("ca_file: ca.pem, handshake_first: {of_leaf}")));
        let (hub, leaf) = joined(authority.equip(hub), authority.equip(leaf));
        check_both_ways(&hub, &leaf, "tls");
    }
}

fn certificate_of_the_leaf_names_its_user(pair: Pair) {
    let authority = Authority::default();
    let users = "authorization { users: [{ user: edge.example, account: A }] }";
    let block = format!("{users}\n{}", tls(&format!("{TLS_FILES}, verify_and_map: true")));
    let leaf = |host: &str| -> Launch {
        let identity = authority.issue(&named("Edge", &[host]));
        let leaf = authority.equip(pair.leaf("", &tls(TLS_FILES)));
        leaf.file("server.pem", identity.cert).file("server.key", identity.key)
    };
    let (hub, _leaf) =
        joined(authority.equip(pair.hub("accounts { A {} }", &block)), leaf("edge.example"));
    assert_eq!(links(&hub)[0]["account"], "A");
    leaf("other.example").start().wait_for_log("Authorization Violation");
}

fn hub_of_an_unknown_authority_is_refused_unless_insecure(pair: Pair) {
    let hub = Authority::default().equip(pair.hub("", &tls(TLS_FILES))).start();
    let leaf = |keys: &str| Authority::default().equip(pair.leaf("", &tls(keys))).start();
    leaf("ca_file: ca.pem").wait_for_log("handshake error");
    assert!(links(&hub).is_empty());
    crate::wait_for_links(&leaf("insecure: true"), 1);
}

fn websocket_carries_a_link_in_each_of_its_forms(pair: Pair) {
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
        let (hub, leaf) = joined(authority.equip(hub), authority.equip(leaf));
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
fn websocket_takes_no_leaf_where_leaves_have_no_port() {
    let (pair, port) = (Pair::new(Target::Tokio, Target::Tokio), free_port());
    let _hub = pair
        .hub
        .config(format!("websocket {{ listen: '127.0.0.1:{port}', no_tls: true }}"))
        .start();
    let leaf = pair.leaf_at(&format!("ws://127.0.0.1:{port}"), "", "").start();
    leaf.wait_for_log("status 404");
}

fn pins_of_the_leafnodes_block_hold_for_a_dialled_hub(pair: Pair) {
    let authority = Authority::default();
    let hub = authority.equip(pair.hub("", &tls(TLS_FILES))).start();
    let pins = tls(&format!("{TLS_FILES}, pinned_certs: ['{}']", "ab".repeat(32)));
    let remote = format!("url: '{}'\n{}", pair.url(""), tls("ca_file: ca.pem"));
    let leaf = pair.leaf.config(config("", &format!("{pins}\n{}", remotes(&[&remote]))));
    authority.equip(leaf).start().wait_for_log("not pinned");
    assert!(links(&hub).is_empty());
}
