//! Certificate handling apart from path validation: the server's own keys, and the use of a
//! verified peer certificate for callout, user mapping and pinning.

use std::net::TcpStream;

use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use natsd_e2e::pki::rustls::version::TLS13;
use natsd_e2e::pki::{Authority, TLS_FILES, TlsStream};
use natsd_e2e::{
    Client, Launch, Process, Target, eventually, free_port, on_both_servers, on_every_runtime,
};
use serde_json::{Value, json};

use super::cert_spec::{COMMON_NAME, CertSpec, ORGANIZATION};
use super::key::{Hash, Key, Kind};
use super::table::Chain;
use super::{present, to_pem};
use crate::{assert_closed_without_data, connect_after_info};

on_both_servers!(
    one_self_signed_ca_certificate_works_for_whole_cluster,
    ec_private_keys_without_public_part_are_accepted,
    leaf_remote_presents_certificate_that_hub_trusts,
    callout_request_has_exactly_the_verified_chains,
    verify_and_map_formats_names_like_go,
    reload_closes_route_no_longer_pinned,
);
on_every_runtime!(
    reload_closes_only_clients_no_longer_pinned,
    reload_closes_leaf_connection_no_longer_pinned,
    private_key_without_public_part_must_match_certificate,
);

fn with_pem_files(launch: Launch, chain: &str, key: &str, trusted: &str) -> Launch {
    launch.file("server.pem", chain).file("server.key", key).file("ca.pem", trusted)
}

fn node_config(port: u16, routes: &str, more: &str) -> String {
    let tls = format!("tls {{ {TLS_FILES}, {more} }}");
    format!("cluster {{ name: c, listen: '127.0.0.1:{port}', routes: [{routes}], {tls} }}")
}

/// Starts two cluster nodes with the same TLS files, and waits until a message is routed between
/// them. Also returns the first node's route port.
pub(super) fn assert_cluster_forms(
    target: Target,
    [chain, key, trusted]: [&str; 3],
) -> ([Process; 2], u16) {
    let port = free_port();
    let configs = [(port, String::new()), (free_port(), format!("'nats://127.0.0.1:{port}'"))];
    let members = configs.map(|(port, routes)| {
        with_pem_files(target.config(node_config(port, &routes, "")), chain, key, trusted).start()
    });
    assert_message_crosses(&members);
    (members, port)
}

fn assert_message_crosses(servers: &[Process; 2]) {
    let [mut subscriber, mut publisher] = servers.each_ref().map(Process::client);
    subscriber.subscribe("across 1");
    eventually("a message crosses", || {
        publisher.publish("across", "hi");
        subscriber.drain().iter().any(|frame| frame.starts_with(b"MSG"))
    });
}

fn pin(key: &Key) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, &key.info());
    format!("'{}'", HEXLOWER.encode(digest.as_ref()))
}

/// A stream that has completed the TLS handshake with `chain`, and has not sent CONNECT.
fn handshake_with_chain(
    server: &Process,
    authority: &Authority,
    chain: &[Vec<u8>],
    key: &Key,
) -> TlsStream<TcpStream> {
    let mut plain = server.dial();
    plain.info();
    present(plain.into_stream(), authority, &TLS13, chain, key).unwrap()
}

fn one_self_signed_ca_certificate_works_for_whole_cluster(target: Target) {
    let mut own = CertSpec::leaf("member");
    own.make_authority(None);
    let file = to_pem([&own.self_signed()]);
    assert_cluster_forms(target, [&file, &own.key.bare_sec1(), &file]);
}

fn ec_private_keys_without_public_part_are_accepted(target: Target) {
    for kind in [Kind::P256, Kind::P384, Kind::P521] {
        let Chain { mut leaf, root, .. } = Chain::new(0);
        (leaf.key, leaf.hash) = (Key::new(kind), Hash::Sha512);
        let [own, trusted] = [leaf.signed_by(&root), root.self_signed()].map(|it| to_pem([&it]));
        let mislabelled = leaf.key.bare_pkcs8().replace("PRIVATE", "EC PRIVATE");
        for key in [leaf.key.bare_sec1(), leaf.key.bare_pkcs8(), mislabelled] {
            assert_cluster_forms(target, [&own, &key, &trusted]);
        }
    }
}

fn private_key_without_public_part_must_match_certificate(target: Target) {
    for (cert_kind, file_kind) in
        [(Kind::P256, Kind::P256), (Kind::P384, Kind::P256), (Kind::P521, Kind::P521)]
    {
        let own = CertSpec { key: Key::new(cert_kind), ..CertSpec::leaf("server") };
        let (file, key) = (to_pem([&own.self_signed()]), Key::new(file_kind).bare_pkcs8());
        let log =
            with_pem_files(target.config(format!("tls {{ {TLS_FILES} }}")), &file, &key, &file)
                .expect_startup_failure();
        assert!(log.contains("private key does not match public key"), "{log}");
    }
}

fn leaf_remote_presents_certificate_that_hub_trusts(target: Target) {
    let [untrusted, known] = [0, 1].map(Chain::new);
    let file = |chain: &Chain| to_pem(&chain.signed()[..2]) + &chain.leaf.key.bare_sec1();
    let (port, trusted) = (free_port(), to_pem([&known.root.self_signed()]));
    let hub =
        format!("leafnodes {{ listen: '127.0.0.1:{port}', tls {{ {TLS_FILES}, verify: true }} }}");
    let hub = with_pem_files(target.config(hub), &file(&known), &file(&known), &trusted).start();
    let certs = "{ cert_file: a, key_file: a }, { cert_file: b, key_file: b }";
    let remote =
        format!("url: 'tls://127.0.0.1:{port}', tls {{ ca_file: ca.pem, certs: [{certs}] }}");
    let leaf = target.config(format!("leafnodes {{ remotes: [{{ {remote} }}] }}"));
    let leaf = leaf.file("a", file(&untrusted)).file("b", file(&known)).file("ca.pem", trusted);
    assert_message_crosses(&[hub, leaf.start()]);
}

/// The `nats` claims of the next auth callout request.
fn next_request(service: &mut Client<impl std::io::Read + std::io::Write>) -> Value {
    let request = service.message();
    let claims = BASE64URL_NOPAD.decode(request.text().split('.').nth(1).unwrap().as_bytes());
    serde_json::from_slice::<Value>(&claims.unwrap()).unwrap()["nats"].take()
}

fn callout_request_has_exactly_the_verified_chains(target: Target) {
    let (authority, chain) = (Authority::default(), Chain::new(0));
    let [leaf, intermediate, root] = chain.signed();
    let [other, mut expired, unrelated] =
        ["other", "expired", "unrelated"].map(|name| chain.another_authority(name));
    expired.expire();
    let [crossed, dead_end] = [&other, &expired].map(|issuer| chain.intermediate.signed_by(issuer));
    let [other, expired, unrelated] = [other, expired, unrelated].map(|it| it.self_signed());
    let listed = CertSpec::leaf("listed");
    let own = listed.self_signed();

    let issuer = nkeys::KeyPair::new_account().public_key();
    let callout = format!("auth_callout {{ issuer: {issuer}, auth_users: [auth] }}");
    let config = format!(
        "tls {{ {TLS_FILES}, verify: true }}, authorization {{ users: [{{user: auth}}], {callout} }}"
    );
    let trusted = to_pem([&root, &other, &expired, &own]);
    let server = authority.with_tls_files(target.config(config)).file("ca.pem", trusted).start();
    let mut service = Client::from_stream(handshake_with_chain(
        &server,
        &authority,
        std::slice::from_ref(&own),
        &listed.key,
    ));
    service.send("CONNECT {\"verbose\":false,\"user\":\"auth\"}\r\n");
    service.subscribe("$SYS.REQ.USER.AUTH 1");

    let default_path = vec![&leaf, &intermediate, &root];
    for (sent, key, paths) in [
        (vec![&leaf, &intermediate, &unrelated], &chain.leaf.key, vec![default_path.clone()]),
        (
            vec![&leaf, &root, &intermediate, &intermediate],
            &chain.leaf.key,
            vec![default_path.clone()],
        ),
        (
            vec![&leaf, &dead_end, &crossed, &intermediate],
            &chain.leaf.key,
            vec![vec![&leaf, &crossed, &other], default_path.clone()],
        ),
        (vec![&own, &root], &listed.key, vec![vec![&own]]),
    ] {
        let sent = Vec::from_iter(sent.into_iter().cloned());
        let mut waiting =
            Client::from_stream(handshake_with_chain(&server, &authority, &sent, key));
        waiting.send("CONNECT {}\r\n");
        let request = next_request(&mut service);
        let paths =
            paths.into_iter().map(|path| Vec::from_iter(path.into_iter().map(|it| to_pem([it]))));
        let expected = json!({
            "version": "1.3",
            "cipher": request["client_tls"]["cipher"].as_str().filter(|it| it.starts_with("TLS_")),
            "verified_chains": Vec::from_iter(paths),
        });
        assert_eq!(request["client_tls"], expected);
    }

    // Intermediates that differ only in their serial numbers each give a separate path.
    let copy = |serial| {
        CertSpec { serial: vec![serial], ..chain.intermediate.clone() }.signed_by(&chain.root)
    };
    let sent = Vec::from_iter([leaf].into_iter().chain((1..=20).map(copy)));
    let mut waiting =
        Client::from_stream(handshake_with_chain(&server, &authority, &sent, &chain.leaf.key));
    waiting.send("CONNECT {}\r\n");
    let paths = next_request(&mut service)["client_tls"]["verified_chains"].take();
    assert_eq!(paths.as_array().unwrap().len(), if target == Target::Reference { 20 } else { 8 });
}

fn verify_and_map_formats_names_like_go(target: Target) {
    let (authority, root) = (Authority::default(), CertSpec::authority("root"));
    let users = "{user: 'CN=ann,O=Shop'}, {user: 'CN=old'}, {user: 'spiffe://a.test/App'}";
    let config = format!(
        "tls {{ {TLS_FILES}, verify_and_map: true }}, authorization {{ users: [{users}] }}"
    );
    let trusted = to_pem([&root.self_signed()]);
    let server = authority.with_tls_files(target.config(config)).file("ca.pem", trusted).start();
    let [mut nested, mut old, mut workload] = ["Users", "old", "workload"].map(CertSpec::leaf);
    nested.subject.extend([(ORGANIZATION, "Shop".into()), (COMMON_NAME, "ann".into())]);
    old.make_version_1();
    workload.names(&["URI:SPIFFE://a.test/App"]);
    for own in [nested, old.clone(), workload] {
        connect_after_info(handshake_with_chain(
            &server,
            &authority,
            &[own.signed_by(&root)],
            &own.key,
        ));
    }
    let unknown_user = CertSpec::leaf("stranger");
    let chain = [unknown_user.signed_by(&root), old.signed_by(&root)];
    let mut client =
        Client::from_stream(handshake_with_chain(&server, &authority, &chain, &unknown_user.key));
    client.send("CONNECT {}\r\n");
    client.expect_error("Authorization Violation");
}

fn reload_closes_only_clients_no_longer_pinned(target: Target) {
    let (authority, root) = (Authority::default(), CertSpec::authority("root"));
    let [kept, dropped] = ["kept", "dropped"].map(CertSpec::leaf);
    let config =
        |pins: String| format!("tls {{ {TLS_FILES}, verify: true, pinned_certs: [{pins}] }}");
    let launch = target.config(config(format!("{}, {}", pin(&kept.key), pin(&dropped.key))));
    let server =
        authority.with_tls_files(launch).file("ca.pem", to_pem([&root.self_signed()])).start();
    let [mut staying, leaving] = [&kept, &dropped].map(|own| {
        connect_after_info(handshake_with_chain(
            &server,
            &authority,
            &[own.signed_by(&root)],
            &own.key,
        ))
    });
    server.reload(config(pin(&kept.key)));
    assert_closed_without_data(leaving.into_stream());
    staying.barrier();
    // Only the key of the peer's own certificate is checked against the pins, not those of extra
    // certificates in its chain.
    let chain = [dropped.signed_by(&root), kept.signed_by(&root)];
    assert_closed_without_data(handshake_with_chain(&server, &authority, &chain, &dropped.key));
}

fn reload_closes_route_no_longer_pinned(target: Target) {
    let own = CertSpec::leaf("member");
    let file = to_pem([&own.self_signed()]);
    let (members, port) = assert_cluster_forms(target, [&file, &own.key.bare_sec1(), &file]);
    let pinning = |key| node_config(port, "", &format!("pinned_certs: [{}]", pin(key)));
    members[0].reload(pinning(&own.key));
    assert!(!members[0].log().contains("due to pinned certs"));
    let other = Key::new(Kind::P256);
    members[0].reload(pinning(&other));
    members[0].wait_for_log("due to pinned certs reload");
    members[0].wait_for_log("certificate not pinned");
}

fn reload_closes_leaf_connection_no_longer_pinned(target: Target) {
    let own = CertSpec::leaf("node");
    let (file, key) = (to_pem([&own.self_signed()]), own.key.bare_sec1());
    let pins = [&own.key, &Key::new(Kind::P256)].map(pin);
    for (scheme, block) in [("tls", "leafnodes"), ("wss", "websocket")] {
        let (port, other_port) = (free_port(), free_port());
        let hub_config = |pins: &str| {
            let tls = format!("tls {{ {TLS_FILES}, verify: true, pinned_certs: [{pins}] }}");
            // A WebSocket listener accepts leaf connections only if there is a leaf port. If
            // `block` is `leafnodes`, the later block overrides the first.
            format!(
                "leafnodes {{ listen: '127.0.0.1:{other_port}' }}
                 {block} {{ listen: '127.0.0.1:{port}', {tls} }}"
            )
        };
        let remote = format!("url: '{scheme}://127.0.0.1:{port}', tls {{ {TLS_FILES} }}");
        let servers = [hub_config(&pins[0]), format!("leafnodes {{ remotes: [{{ {remote} }}] }}")]
            .map(|config| with_pem_files(target.config(config), &file, &key, &file).start());
        assert_message_crosses(&servers);
        let hub = &servers[0];
        hub.reload(hub_config(&pins.join(", ")));
        assert!(!hub.log().contains("due to pinned certs"), "{block}");
        hub.reload(hub_config(&pins[1]));
        hub.wait_for_log("Disconnect 1 clients due to pinned certs reload");
        hub.wait_for_log("certificate not pinned");
    }
}
