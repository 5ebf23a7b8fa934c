//! Who may join, and what the log says of those who may not.

use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::pki::{Authority, TLS_FILES, named};
use natsd_e2e::{Client, Launch, eventually, free_port};

use crate::nodes::{PLAIN, Settings, await_mesh};
use crate::traffic::check_traffic;
use crate::{Mix, in_every_mix};

in_every_mix!(members_that_gossip_tells_of_get_the_password_too, routes_run_over_tls);

const GUARDED: Settings<'_> = Settings {
    cluster: "name: c, authorization { user: r, password: s3cret }",
    seed_host: "r:s3cret@127.0.0.1",
    top: "",
};

fn members_that_gossip_tells_of_get_the_password_too(mix: Mix) {
    let nodes = Settings { top: "debug: true, trace: true", ..GUARDED }.mesh(mix);
    check_traffic(&nodes);
    for (node, _) in nodes.iter().zip(mix).filter(|(_, it)| *it != Reference) {
        node.process.wait_for_log("<<- [RS+ $G mark.");
        node.process.wait_for_log("->> [RMSG $G mark.");
        let log = node.process.log();
        assert!(!log.contains("s3cret") && !node.varz().to_string().contains("s3cret"));
    }
}

#[test]
fn the_password_may_be_a_hash() {
    let hash = "$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu";
    let cluster = &format!("name: c, authorization {{ user: r, password: '{hash}' }}");
    check_traffic(&Settings { cluster, ..GUARDED }.mesh([Tokio; 3]));
}

#[test]
fn only_the_clusters_own_login_opens_a_route() {
    let top = "authorization { users: [{ user: ann, password: p }] }, no_auth_user: ann";
    let seed = Settings { top, ..GUARDED }.node(Tokio, &[]);
    for seed_host in ["127.0.0.1", "r:wrong@127.0.0.1", "ann:p@127.0.0.1"] {
        let stranger = Settings { seed_host, ..PLAIN }.node(Tokio, &[seed.port]);
        stranger.process.wait_for_log(r#"Route Error "Authorization Violation""#);
        assert!(seed.routes().is_empty());
    }
    seed.process.wait_for_log(r#"authentication error - User "r""#);
}

#[test]
fn a_new_password_closes_the_routes_that_have_the_old_one() {
    let [seed, other] = GUARDED.mesh_of([Tokio.launch(), Tokio.launch()]);
    let cluster = "name: c, authorization { user: r, password: fresh }";
    let renewed = Settings { cluster, seed_host: "r:fresh@127.0.0.1", top: "" };
    seed.process.reload(renewed.config(seed.port, &[]));
    eventually("the route is closed", || seed.routes().is_empty());
    other.process.reload(renewed.config(other.port, &[seed.port]));
    await_mesh([&seed, &other]);
}

/// The certificate has a name and no address, though gossip gives only addresses.
fn with_certificate(authority: &Authority, launch: Launch) -> Launch {
    let identity = authority.issue(&named("member", &["localhost"]));
    authority.equip(launch).file("server.pem", identity.cert).file("server.key", identity.key)
}

fn secure(more: &str) -> String {
    format!("name: c, tls {{ {TLS_FILES}, {more} }}")
}

fn routes_run_over_tls(mix: Mix) {
    let authority = Authority::default();
    let settings = Settings { cluster: &secure(""), seed_host: "localhost", top: "" };
    check_traffic(&settings.mesh_of(mix.map(|it| with_certificate(&authority, it.launch()))));
}

#[test]
fn both_ends_of_a_route_check_the_others_certificate() {
    let (authority, foreign) = (Authority::default(), Authority::default());
    let start = |launch, cluster: &str, seed_host, seeds: &[u16]| {
        Settings { cluster, seed_host, top: "" }.start(launch, free_port(), seeds)
    };
    let seed = start(with_certificate(&authority, Tokio.launch()), &secure(""), "", &[]);

    let misnaming = start(authority.equip(Tokio.launch()), &secure(""), "127.0.0.1", &[seed.port]);
    misnaming.process.wait_for_log("TLS handshake error: invalid peer certificate");
    drop(misnaming);
    let trusting =
        start(foreign.equip(Tokio.launch()), &secure("insecure: true"), "localhost", &[seed.port]);
    seed.process.wait_for_log("TLS handshake error: invalid peer certificate");
    drop(trusting);
    let plain = PLAIN.node(Tokio, &[seed.port]);
    plain.process.wait_for_log("[ERR]");
    assert!(seed.routes().is_empty());
}

#[test]
fn a_mapped_certificate_must_name_the_clusters_user() {
    let authority = Authority::default();
    let start = |user: &str, seeds: &[u16]| {
        let cluster =
            &format!("{}, authorization {{ user: '{user}' }}", secure("verify_and_map: true"));
        let launch = with_certificate(&authority, Tokio.launch());
        Settings { cluster, seed_host: "localhost", top: "" }.start(launch, free_port(), seeds)
    };
    let (fitting, other) = (start("CN=member", &[]), start("CN=other", &[]));
    let dialling = start("CN=member", &[fitting.port, other.port]);
    other.process.wait_for_log("authentication error");
    eventually("the other lets it in", || fitting.members().contains(&dialling.id()));
}

#[test]
fn another_cluster_name_is_refused_and_both_say_why() {
    let seed = PLAIN.node(Tokio, &[]);
    let other = Settings { cluster: "name: d", ..PLAIN }.node(Tokio, &[seed.port]);
    seed.process.wait_for_log(r#"Rejecting connection, cluster name "d" does not match "c""#);
    other.process.wait_for_log(r#"Rejecting connection, cluster name "c" does not match "d""#);
    assert!(seed.routes().is_empty() && other.routes().is_empty());
}

#[test]
fn a_member_with_the_same_name_is_refused() {
    let seed = PLAIN.node(Tokio, &[]);
    let twin = Tokio.launch().args(["--name", &format!("n{}", seed.port)]);
    let twin = PLAIN.start(twin, free_port(), &[seed.port]);
    twin.process.wait_for_log("Remote server has a duplicate name");
}

#[test]
fn wrong_ports_are_named_in_the_log() {
    let seed = PLAIN.node(Tokio, &[]);
    let (closed, for_clients) = (free_port(), seed.process.address().port());
    let lost = PLAIN.node(Tokio, &[closed, for_clients]);
    lost.process
        .wait_for_log(&format!("Error trying to connect to route (attempt 1): 127.0.0.1:{closed}"));
    lost.process.wait_for_log("Wrong port: that is not the route port of a server");

    let mut client = Client::dial(seed.route_address());
    client.send("CONNECT {\"lang\":\"go\"}\r\n");
    client.expect_error("attempted to connect to route port");
    client.expect_closed();
}

#[test]
fn settings_that_cannot_work_are_refused_or_warned_of() {
    for (config, text) in [
        ("cluster { name: 'a b' }", "cluster name cannot contain spaces"),
        ("cluster { port: -1, routes: ['nats://u:hunter2@h'] }", "needs a port"),
        ("cluster { port: -1, routes: ['u:hunter2@h:1'] }", "expected a URL"),
        ("cluster { authorization { token: hunter2 } }", "does not support tokens"),
        ("cluster { permissions { allow_responses: true } }", "dynamic responses"),
        ("gateway { name: g }", "gateway: not supported"),
    ] {
        let refusal = Tokio.config(config).refused();
        assert!(refusal.contains(text) && !refusal.contains("hunter2"), "{refusal}");
    }
    let cluster = "pool_size: 3, accounts: [A], compression: s2_auto";
    let log = Settings { cluster, ..PLAIN }.node(Tokio, &[]).process.log();
    assert_eq!(log.matches("has no effect").count(), 3, "{log}");
}
