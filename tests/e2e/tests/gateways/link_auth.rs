//! Authentication and TLS on gateway links, and what is logged when a link is refused.

use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::pki::{Authority, TLS_FILES, cert_params};
use natsd_e2e::{Client, Launch, Process, eventually, free_port, sync_servers};
use nkeys::KeyPair;
use rcgen::PublicKeyData;
use serde_json::json;

use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    discovered_clusters_are_sent_the_own_password,
    links_run_over_tls,
    wrong_name_and_password_are_logged_at_both_ends,
    gateways_ignore_operators_and_carry_their_accounts,
);

const PASSWORD: &str = "authorization { user: g, password: s3cret }";

/// A cluster of one server.
pub(crate) struct Single {
    pub(crate) process: Process,
    name: &'static str,
    pub(crate) port: u16,
}

/// The configuration of the cluster `name`. `more` starts inside the `gateway` block.
fn config(name: &str, port: u16, more: &str) -> String {
    format!("gateway {{ name: {name}, listen: '127.0.0.1:{port}', authorization {{}}\n{more}\n}}")
}

impl Single {
    pub(crate) fn start(launch: Launch, name: &'static str, gateway: &str) -> Self {
        Self::start_with(launch, name, gateway, "")
    }

    pub(crate) fn start_with(launch: Launch, name: &'static str, gateway: &str, top: &str) -> Self {
        let port = free_port();
        let text = format!("{top}\n{}", config(name, port, gateway));
        Self { process: launch.config(text).start(), name, port }
    }

    fn reload(&self, gateway: &str) {
        self.process.reload(config(self.name, self.port, gateway));
    }

    /// The `gateways` list of another cluster that dials this one at `host`.
    pub(crate) fn listed(&self, host: &str) -> String {
        listed(self.name, host, self.port, "")
    }
}

pub(crate) fn listed(name: &str, host: &str, port: u16, more: &str) -> String {
    format!("gateways: [{{ name: {name}, url: 'nats://{host}:{port}', {more} }}]\n")
}

#[track_caller]
pub(crate) fn assert_linked<const N: usize>(clusters: [&Single; N]) {
    sync_servers(&clusters.map(|it| &it.process), None);
}

fn tls(more: &str) -> String {
    format!("tls {{ {TLS_FILES}, {more} }}\n")
}

/// Gives a server a certificate for `hosts` whose subject is `CN=member`.
fn certified(authority: &Authority, launch: Launch, hosts: &[&str]) -> Launch {
    let identity = authority.issue(&cert_params("member", hosts));
    let launch = authority.with_tls_files(launch);
    launch.file("server.pem", identity.cert).file("server.key", identity.key)
}

fn discovered_clusters_are_sent_the_own_password(pairing: Pairing) {
    let targets = [pairing.first[0], pairing.second[0], pairing.first[1]];
    let start = |index: usize, name, seed: &str| {
        let (launch, top) = (targets[index].launch(), "debug: true, trace: true");
        Single::start_with(launch, name, &format!("{seed}{PASSWORD}"), top)
    };
    let a = start(0, "a", "");
    let b = start(1, "b", &a.listed("g:s3cret@127.0.0.1"));
    assert_linked([&a, &b]);
    let c = start(2, "c", &a.listed("127.0.0.1"));
    assert_linked([&a, &b, &c]);
    for (cluster, _) in [a, b, c].iter().zip(targets).filter(|(_, it)| *it != Reference) {
        let log = cluster.process.log();
        assert!(log.contains("CONNECT") && !log.contains("s3cret"));
    }
}

#[test]
fn password_can_be_a_bcrypt_hash_if_a_url_has_the_plain_one() {
    let hash = "$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu";
    let start = |name, seed: String| {
        let auth = format!("authorization {{ user: g, password: '{hash}' }}");
        Single::start(Tokio.launch(), name, &(seed + &auth))
    };
    let a = start("a", listed("a", "g:s3cret@127.0.0.1", free_port(), ""));
    let [b, c] = ["b", "c"].map(|name| start(name, a.listed("g:s3cret@127.0.0.1")));
    assert_linked([&a, &b, &c]);
}

fn wrong_name_and_password_are_logged_at_both_ends(pairing: Pairing) {
    let a = Single::start(pairing.first[0].launch(), "a", PASSWORD);
    let start = |name, seed: &str| Single::start(pairing.second[0].launch(), name, seed);
    let b = start("b", &a.listed("g:wrong@127.0.0.1"));
    let c = start("c", &listed("other", "127.0.0.1", a.port, ""));
    a.process.wait_for_log("authentication error");
    b.process.wait_for_log("Authorization Violation");
    // The Go server words this differently.
    for (cluster, target) in [(&a, pairing.first[0]), (&c, pairing.second[0])] {
        if target != Reference {
            cluster.process.wait_for_log("rejected, wanted to connect to");
        }
    }
    assert!(!a.process.log().contains("registered"));
}

#[test]
fn users_of_clients_and_routes_cannot_open_a_gateway() {
    let top = "authorization { users: [{ user: ann, password: p }] }, no_auth_user: ann
               cluster { listen: '127.0.0.1:-1', authorization { user: r, password: p } }";
    let a = Single::start_with(Tokio.launch(), "a", PASSWORD, top);
    for host in ["127.0.0.1", "ann:p@127.0.0.1", "r:p@127.0.0.1", "g@127.0.0.1"] {
        let b = Single::start(Tokio.launch(), "b", &a.listed(host));
        b.process.wait_for_log(r#"Gateway Error from "a": "Authorization Violation""#);
    }
    assert!(!a.process.log().contains("registered"));
}

#[test]
fn changed_password_closes_inbound_links_on_reload() {
    let a = Single::start(Tokio.launch(), "a", PASSWORD);
    let b = Single::start(Tokio.launch(), "b", &(a.listed("127.0.0.1") + PASSWORD));
    assert_linked([&a, &b]);
    let fresh = &PASSWORD.replace("s3cret", "fresh");
    a.reload(fresh);
    a.process.wait_for_log(r#"Gateway connection from "b" closed"#);
    b.reload(&(a.listed("127.0.0.1") + fresh));
    b.process.wait_for_log(r#"Gateway connection from "a" closed"#);
    assert_linked([&a, &b]);
}

#[test]
fn duplicate_server_name_is_refused() {
    let start = |name, seed: &str| Single::start_with(Tokio.launch(), name, seed, "server_name: n");
    let a = start("a", "");
    let b = start("b", &a.listed("127.0.0.1"));
    for cluster in [&a, &b] {
        cluster.process.wait_for_log("Remote server has a duplicate name");
    }
}

#[test]
fn wrong_port_is_logged_by_the_server_that_dials() {
    let top = "accounts { SYS {} }, system_account: SYS
               cluster { listen: '127.0.0.1:-1' }, leafnodes { listen: '127.0.0.1:-1' }";
    let a = Single::start_with(Tokio.launch(), "a", "", top);
    let [route, leaf] =
        ["route connections on", "leafnode connections on"].map(|it| a.process.logged_address(it));
    for address in [a.process.address(), route, leaf] {
        let b = Single::start(Tokio.launch(), "b", &listed("a", "127.0.0.1", address.port(), ""));
        b.process.wait_for_log(r#"Attempt to connect to gateway "a" using wrong port"#);
    }
    let closed = free_port();
    let b = Single::start(Tokio.launch(), "b", &listed("a", "127.0.0.1", closed, ""));
    b.process.wait_for_log(&format!("connect to gateway \"a\" (attempt 1): 127.0.0.1:{closed}"));

    let url = format!("'nats://127.0.0.1:{}'", a.port);
    let cluster = format!("cluster {{ listen: '127.0.0.1:-1', routes: [{url}] }}");
    Tokio.config(cluster).start().wait_for_log("that is not the route port of a server");
    let leafnodes = format!("leafnodes {{ remotes: [{{ url: {url} }}] }}");
    Tokio.config(leafnodes).start().wait_for_log("it is not one for leaf nodes");
    let mut client = Client::dial(([127, 0, 0, 1], a.port).into());
    client.send("CONNECT {\"lang\":\"go\"}\r\n");
    client.expect_error("attempted to connect to gateway port");
    a.process.wait_for_log("attempted to connect to gateway port");
}

/// The certificates have no IP address, although the clusters advertise only addresses.
fn links_run_over_tls(pairing: Pairing) {
    let authority = Authority::default();
    let [first, second] = [pairing.first[0], pairing.second[0]]
        .map(|target| certified(&authority, target.launch(), &["localhost"]));
    // Nothing listens on this port, so only the address from the other cluster's INFO works.
    let a = Single::start(first, "a", &(listed("b", "localhost", free_port(), "") + &tls("")));
    let b = Single::start(second, "b", &(a.listed("localhost") + &tls("")));
    assert_linked([&a, &b]);
}

#[test]
fn both_ends_verify_the_certificate() {
    let (authority, other) = (Authority::default(), Authority::default());
    let a = Single::start(certified(&authority, Tokio.launch(), &["localhost"]), "a", &tls(""));
    let launch = authority.with_tls_files(Tokio.launch());
    let wrong_host = Single::start(launch, "b", &(a.listed("127.0.0.1") + &tls("")));
    wrong_host.process.wait_for_log("TLS handshake error: invalid peer certificate");
    let launch = other.with_tls_files(Tokio.launch());
    let _untrusted = Single::start(launch, "c", &(a.listed("localhost") + &tls("insecure: true")));
    a.process.wait_for_log("TLS handshake error: invalid peer certificate");
    let impatient = a.listed("localhost") + "authorization { timeout: 0.1 }";
    let plain = Single::start(Tokio.launch(), "d", &impatient);
    plain.process.wait_for_log("Handshake timeout: is that the right port, and TLS setting?");
    assert!(!a.process.log().contains("registered"));
}

#[test]
fn remote_gateway_can_have_tls_settings_of_its_own() {
    let authority = Authority::default();
    let a = Single::start(authority.with_tls_files(Tokio.launch()), "a", &tls(""));
    let seed = listed("a", "localhost", a.port, &tls(""));
    let b = Single::start(authority.with_tls_files(Tokio.launch()), "b", &seed);
    b.process.wait_for_log(r#"Outbound gateway connection to "a""#);
}

#[test]
fn certificate_must_name_the_user_or_a_listed_host() {
    let authority = Authority::default();
    let mapped =
        |user| tls("verify_and_map: true") + &format!("authorization {{ user: '{user}' }}");
    let known = |host| tls("verify_cert_and_check_known_urls: true") + &listed("a", host, 1, "");
    for (settings, expected) in [
        (mapped("CN=member"), "Inbound gateway connection"),
        (mapped("CN=other"), "authentication error"),
        (known("b.example"), "Inbound gateway connection"),
        (known("c.example"), "authentication error"),
    ] {
        let a = Single::start(authority.with_tls_files(Tokio.launch()), "a", &settings);
        let launch = certified(&authority, Tokio.launch(), &["b.example"]);
        let _b = Single::start(launch, "b", &(a.listed("localhost") + &tls("")));
        a.process.wait_for_log(expected);
    }
}

#[test]
fn reload_closes_the_links_of_a_key_that_is_no_longer_pinned() {
    let (authority, key) = (Authority::default(), rcgen::KeyPair::generate().unwrap());
    let pin = ring::digest::digest(&ring::digest::SHA256, &key.subject_public_key_info());
    let pinning = |pin: &str| tls(&format!("pinned_certs: ['{pin}']"));
    let settings = pinning(&data_encoding::HEXLOWER.encode(pin.as_ref()));
    let a = Single::start(authority.with_tls_files(Tokio.launch()), "a", &settings);
    let launch = (authority.with_tls_files(Tokio.launch()))
        .file("server.pem", authority.certify(&natsd_e2e::pki::localhost(), &key))
        .file("server.key", key.serialize_pem());
    let b = Single::start(launch, "b", &(a.listed("localhost") + &tls("")));
    assert_linked([&a, &b]);
    a.reload(&pinning(&"ab".repeat(32)));
    a.process.wait_for_log(r#"Gateway connection from "b" closed: TLS Handshake Failure"#);
    a.process.wait_for_log(r#"Gateway connection to "b" closed: TLS Handshake Failure"#);
    a.process.wait_for_log("certificate not pinned");
}

fn gateways_ignore_operators_and_carry_their_accounts(pairing: Pairing) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let top = operator.config("MEMORY", &[operator.account(&account, json!({}))]);
    let a = Single::start_with(pairing.first[0].launch(), "a", PASSWORD, &top);
    let seed = a.listed("127.0.0.1") + PASSWORD;
    let b = Single::start_with(pairing.second[0].launch(), "b", &seed, &top);
    let claims = json!({"nats": {"bearer_token": true}});
    let jwt = user_jwt(&account, &KeyPair::new_user().public_key(), claims);
    let connect = json!({"jwt": jwt, "verbose": false, "echo": false, "protocol": 1}).to_string();
    let mut clients = [&a, &b].map(|it| it.process.dial().handshake(&connect));
    for _ in 0..2 {
        clients.reverse();
        let [publisher, subscriber] = &mut clients;
        let subject = format!("s{}", fastrand::u64(..));
        subscriber.subscribe(&format!("{subject} 1"));
        eventually("a message crosses", || {
            publisher.publish(&subject, "x");
            subscriber.received().iter().any(|message| message.subject == subject)
        });
    }
}
