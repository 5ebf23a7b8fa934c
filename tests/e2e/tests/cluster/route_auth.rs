//! Route authentication, TLS and handshake checks, and the errors that they log.

use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::pki::{Authority, TLS_FILES, cert_params};
use natsd_e2e::{Client, Launch, eventually, free_port};

use crate::nodes::{PLAIN, Settings, await_mesh};
use crate::traffic::check_traffic;
use crate::{Mix, in_every_mix};

in_every_mix!(gossiped_routes_use_cluster_password_without_logging_it, routes_run_over_tls);

const WITH_AUTH: Settings<'_> = Settings {
    cluster: "name: c, authorization { user: r, password: s3cret }",
    seed_host: "r:s3cret@127.0.0.1",
    top_level: "",
};

fn gossiped_routes_use_cluster_password_without_logging_it(mix: Mix) {
    let nodes = Settings { top_level: "debug: true, trace: true", ..WITH_AUTH }.mesh(mix);
    check_traffic(&nodes);
    for (node, _) in nodes.iter().zip(mix).filter(|(_, it)| *it != Reference) {
        node.process.wait_for_log("<<- [RS+ $G mark.");
        node.process.wait_for_log("->> [RMSG $G mark.");
        let log = node.process.log();
        assert!(!log.contains("s3cret") && !node.varz().to_string().contains("s3cret"));
    }
}

#[test]
fn route_password_can_be_bcrypt_hash() {
    let hash = "$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu";
    let cluster = &format!("name: c, authorization {{ user: r, password: '{hash}' }}");
    check_traffic(&Settings { cluster, ..WITH_AUTH }.mesh([Tokio; 3]));
}

#[test]
fn route_requires_cluster_credentials() {
    let top_level = "authorization { users: [{ user: ann, password: p }] }, no_auth_user: ann";
    let seed = Settings { top_level, ..WITH_AUTH }.node(Tokio, &[]);
    for seed_host in ["127.0.0.1", "r:wrong@127.0.0.1", "ann:p@127.0.0.1"] {
        let unauthorized = Settings { seed_host, ..PLAIN }.node(Tokio, &[seed.port]);
        unauthorized.process.wait_for_log(r#"Route Error "Authorization Violation""#);
        assert!(seed.routes().is_empty());
    }
    seed.process.wait_for_log(r#"authentication error - User "r""#);
}

#[test]
fn changed_password_closes_routes_on_reload() {
    let [seed, other] = WITH_AUTH.mesh_of([Tokio.launch(), Tokio.launch()]);
    let cluster = "name: c, authorization { user: r, password: fresh }";
    let renewed = Settings { cluster, seed_host: "r:fresh@127.0.0.1", top_level: "" };
    seed.process.reload(renewed.config(seed.port, &[]));
    eventually("the route is closed", || seed.routes().is_empty());
    other.process.reload(renewed.config(other.port, &[seed.port]));
    await_mesh([&seed, &other]);
}

/// The certificate has a DNS name and no IP address, although gossip advertises only addresses.
fn with_certificate(authority: &Authority, launch: Launch) -> Launch {
    let identity = authority.issue(&cert_params("member", &["localhost"]));
    authority
        .with_tls_files(launch)
        .file("server.pem", identity.cert)
        .file("server.key", identity.key)
}

fn tls_cluster(more: &str) -> String {
    format!("name: c, tls {{ {TLS_FILES}, {more} }}")
}

fn routes_run_over_tls(mix: Mix) {
    let authority = Authority::default();
    let settings = Settings { cluster: &tls_cluster(""), seed_host: "localhost", top_level: "" };
    check_traffic(&settings.mesh_of(mix.map(|it| with_certificate(&authority, it.launch()))));
}

#[test]
fn both_ends_of_route_verify_peer_certificate() {
    let (authority, other_authority) = (Authority::default(), Authority::default());
    let start = |launch, cluster: &str, seed_host, seeds: &[u16]| {
        Settings { cluster, seed_host, top_level: "" }.start(launch, free_port(), seeds)
    };
    let seed = start(with_certificate(&authority, Tokio.launch()), &tls_cluster(""), "", &[]);

    let wrong_host = start(
        authority.with_tls_files(Tokio.launch()),
        &tls_cluster(""),
        "127.0.0.1",
        &[seed.port],
    );
    wrong_host.process.wait_for_log("TLS handshake error: invalid peer certificate");
    drop(wrong_host);
    let untrusted = start(
        other_authority.with_tls_files(Tokio.launch()),
        &tls_cluster("insecure: true"),
        "localhost",
        &[seed.port],
    );
    seed.process.wait_for_log("TLS handshake error: invalid peer certificate");
    drop(untrusted);
    let plain = PLAIN.node(Tokio, &[seed.port]);
    plain.process.wait_for_log("[ERR]");
    assert!(seed.routes().is_empty());
}

#[test]
fn verify_and_map_certificate_must_match_cluster_user() {
    let authority = Authority::default();
    let start = |user: &str, seeds: &[u16]| {
        let cluster =
            &format!("{}, authorization {{ user: '{user}' }}", tls_cluster("verify_and_map: true"));
        let launch = with_certificate(&authority, Tokio.launch());
        Settings { cluster, seed_host: "localhost", top_level: "" }.start(
            launch,
            free_port(),
            seeds,
        )
    };
    let (matching, other) = (start("CN=member", &[]), start("CN=other", &[]));
    let dialling = start("CN=member", &[matching.port, other.port]);
    other.process.wait_for_log("authentication error");
    eventually("the node with the matching user accepts the route", || {
        matching.peer_ids().contains(&dialling.id())
    });
}

#[test]
fn cluster_name_mismatch_is_rejected_and_logged_at_both_ends() {
    let seed = PLAIN.node(Tokio, &[]);
    let other = Settings { cluster: "name: d", ..PLAIN }.node(Tokio, &[seed.port]);
    seed.process.wait_for_log(r#"Rejecting connection, cluster name "d" does not match "c""#);
    other.process.wait_for_log(r#"Rejecting connection, cluster name "c" does not match "d""#);
    assert!(seed.routes().is_empty() && other.routes().is_empty());
}

#[test]
fn duplicate_server_name_is_rejected() {
    let seed = PLAIN.node(Tokio, &[]);
    let duplicate = Tokio.launch().args(["--name", &format!("n{}", seed.port)]);
    let duplicate = PLAIN.start(duplicate, free_port(), &[seed.port]);
    duplicate.process.wait_for_log("Remote server has a duplicate name");
}

#[test]
fn connections_to_wrong_port_are_reported() {
    let seed = PLAIN.node(Tokio, &[]);
    let (closed, for_clients) = (free_port(), seed.process.address().port());
    let misconfigured = PLAIN.node(Tokio, &[closed, for_clients]);
    misconfigured
        .process
        .wait_for_log(&format!("Error trying to connect to route (attempt 1): 127.0.0.1:{closed}"));
    misconfigured.process.wait_for_log("Wrong port: that is not the route port of a server");

    let mut client = Client::dial(seed.route_address());
    client.send("CONNECT {\"lang\":\"go\"}\r\n");
    client.expect_error("attempted to connect to route port");
    client.expect_closed();
}

#[test]
fn invalid_cluster_settings_fail_and_ignored_ones_warn() {
    for (config, text) in [
        ("cluster { name: 'a b' }", "cluster name cannot contain spaces"),
        ("cluster { port: -1, routes: ['nats://u:hunter2@h'] }", "needs a port"),
        ("cluster { port: -1, routes: ['u:hunter2@h:1'] }", "expected a URL"),
        ("cluster { authorization { token: hunter2 } }", "does not support tokens"),
        ("cluster { permissions { allow_responses: true } }", "dynamic responses"),
        ("gateway { name: g }", "has no port specified"),
    ] {
        let output = Tokio.config(config).expect_startup_failure();
        assert!(output.contains(text) && !output.contains("hunter2"), "{output}");
    }
    let cluster = "pool_size: 3, accounts: [A], compression: s2_auto";
    let log = Settings { cluster, ..PLAIN }.node(Tokio, &[]).process.log();
    assert_eq!(log.matches("has no effect").count(), 3, "{log}");
}
