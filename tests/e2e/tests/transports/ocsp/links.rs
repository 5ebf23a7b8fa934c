//! OCSP and known URLs on routes, gateways and leaf connections.

use natsd_e2e::pki::{Authority, Identity, TLS_FILES, cert_params};
use natsd_e2e::{Process, Target, eventually, free_port, on_every_runtime, on_every_server};

use super::responder::{GOOD, REVOKED, Responder, Signed, must_staple, unavailable};
use super::with_files;

on_every_server!(
    members_with_good_staples_join,
    dialled_member_needs_a_good_staple,
    dialling_member_needs_a_good_status,
    hub_and_leaf_check_each_other,
    dialling_member_must_have_the_name_of_a_route,
);
on_every_runtime!(
    last_status_of_a_member_serves_while_the_responder_is_down,
    ocsp_peer_applies_to_routes,
    gateway_that_staples_checks_both_directions,
);

const ALWAYS: &str = "ocsp { mode: always }";

#[derive(Default)]
struct Member<'a> {
    top_level: &'a str,
    tls: &'a str,
    routes: &'a [u16],
}

impl Member<'_> {
    fn config(&self, port: u16) -> String {
        let Self { top_level, tls, routes } = self;
        let routes: Vec<_> = routes.iter().map(|port| format!("nats://localhost:{port}")).collect();
        format!(
            "http: '127.0.0.1:-1', debug: true\n{top_level}
             cluster {{ name: c, listen: '127.0.0.1:{port}', routes: {routes:?}, pool_size: -1
                 authorization {{}}, tls {{ {TLS_FILES}, {tls} }} }}"
        )
    }

    fn start(&self, target: Target, authority: &Authority, identity: &Identity) -> (Process, u16) {
        let port = free_port();
        (with_files(target.config(self.config(port)), authority, identity).start(), port)
    }
}

fn count(server: &Process, links: &str) -> u64 {
    server.get("/varz").json()[links].as_u64().unwrap()
}

fn await_link(servers: [&Process; 2], links: &str) {
    eventually("the servers are linked", || servers.iter().all(|it| count(it, links) > 0));
}

/// Starts two stapling members, of which the second dials, and waits for their route.
fn join_with_staples([first, second]: [Target; 2]) {
    let (authority, responder) = (Authority::default(), Responder::start());
    let member = Member { top_level: ALWAYS, ..Member::default() };
    let (seed, port) = member.start(first, &authority, &responder.issue(&authority, 1, GOOD));
    let identity = responder.issue(&authority, 2, GOOD);
    let (other, _) = Member { routes: &[port], ..member }.start(second, &authority, &identity);
    await_link([&seed, &other], "routes");
}

fn members_with_good_staples_join(target: Target) {
    join_with_staples([target; 2]);
}

#[test]
#[ignore = "needs nats-server"]
fn go_member_that_staples_refuses_natsd_and_can_dial_it() {
    let (authority, responder) = (Authority::default(), Responder::start());
    let member = Member { top_level: ALWAYS, ..Member::default() };
    let identities = [1, 2].map(|serial| responder.issue(&authority, serial, GOOD));
    let (go, go_port) = member.start(Target::Reference, &authority, &identities[0]);
    let dialling = Member { routes: &[go_port], ..member };
    let (natsd, port) = dialling.start(Target::Tokio, &authority, &identities[1]);
    go.wait_for_log("Router peer missing OCSP Staple");
    natsd.wait_for_log("received fatal alert: BadCertificate");
    go.reload(Member { routes: &[port], ..member }.config(go_port));
    await_link([&go, &natsd], "routes");
}

fn dialled_member_needs_a_good_staple(target: Target) {
    let (authority, responder) = (Authority::default(), Responder::start());
    responder.set(2, Signed::by(&authority, REVOKED));
    let revoked = authority.issue(&must_staple(responder.params(2)));
    let (_unstapled, first) =
        Member::default().start(target, &authority, &responder.issue(&authority, 1, GOOD));
    let (_revoked, second) = Member::default().start(target, &authority, &revoked);
    let member = Member { top_level: ALWAYS, routes: &[first, second], ..Member::default() };
    let (server, _) = member.start(target, &authority, &responder.issue(&authority, 3, GOOD));
    server.wait_for_log("Router peer missing OCSP Staple");
    server.wait_for_log("bad status for OCSP Staple from Router peer: revoked");
    assert_eq!(count(&server, "routes"), 0);
}

fn dialling_member_needs_a_good_status(target: Target) {
    let (authority, responder) = (Authority::default(), Responder::start());
    let member = Member { top_level: ALWAYS, ..Member::default() };
    let (seed, port) = member.start(target, &authority, &responder.issue(&authority, 1, GOOD));
    responder.set(2, Signed::by(&authority, REVOKED));
    let revoked = authority.issue(&must_staple(responder.params(2)));
    let _dialling =
        Member { routes: &[port], ..Member::default() }.start(target, &authority, &revoked);
    seed.wait_for_log("bad status for OCSP Staple from Router peer: revoked");
    assert_eq!(count(&seed, "routes"), 0);
}

fn last_status_of_a_member_serves_while_the_responder_is_down(target: Target) {
    let (authority, responder) = (Authority::default(), Responder::start());
    let member =
        Member { top_level: "ocsp { mode: always }, store_dir: store", ..Member::default() };
    let (seed, port) = member.start(target, &authority, &responder.issue(&authority, 1, GOOD));
    let identity = responder.issue(&authority, 2, GOOD);
    let (mut other, _) = Member { routes: &[port], ..member }.start(target, &authority, &identity);
    await_link([&seed, &other], "routes");
    responder.set(2, unavailable());
    other.restart();
    await_link([&seed, &other], "routes");
}

fn ocsp_peer_applies_to_routes(target: Target) {
    let (authority, responder) = (Authority::default(), Responder::start());
    let revoked = responder.issue(&authority, 1, REVOKED);
    let (other, other_port) = Member::default().start(target, &authority, &revoked);
    let member = Member { tls: "ocsp_peer: true", routes: &[other_port], ..Member::default() };
    let (server, port) = member.start(target, &authority, &responder.issue(&authority, 2, GOOD));
    other.reload(Member { routes: &[port], ..Member::default() }.config(other_port));
    server.wait_for_log("server not OCSP valid");
    server.wait_for_log("client not OCSP valid");
    assert_eq!(count(&server, "routes"), 0);
}

fn gateway_that_staples_checks_both_directions(target: Target) {
    let (authority, responder) = (Authority::default(), Responder::start());
    let start = |name: &str, top_level: &str, seed: &str, identity: &Identity| {
        let text = format!(
            "{top_level}\ngateway {{ name: {name}, listen: '127.0.0.1:-1', gateways: [{seed}]
                 authorization {{}}, tls {{ {TLS_FILES} }} }}"
        );
        with_files(target.config(text), &authority, identity).start()
    };
    let a = start("a", ALWAYS, "", &responder.issue(&authority, 1, GOOD));
    let address = a.logged_address("gateways connections on");
    let seed = &format!("{{ name: a, url: 'nats://{address}' }}");
    let _good = start("b", ALWAYS, seed, &responder.issue(&authority, 2, GOOD));
    a.wait_for_log("Outbound gateway connection to \"b\"");
    let _unstapled = start("c", "", seed, &responder.issue(&authority, 3, GOOD));
    a.wait_for_log("Gateway peer missing OCSP Staple");
    let _revoked = start("d", "", seed, &responder.issue(&authority, 4, REVOKED));
    a.wait_for_log("bad status for OCSP Staple from Gateway peer: revoked");
}

fn hub_and_leaf_check_each_other(target: Target) {
    let (authority, responder) = (Authority::default(), Responder::start());
    let tls = format!("tls {{ {TLS_FILES}, verify: true, ocsp_peer: true }}");
    let start = |leafnodes: &str, serial| {
        let text = format!("http: '127.0.0.1:-1', ocsp_cache: false, leafnodes {{ {leafnodes} }}");
        with_files(target.config(text), &authority, &responder.issue(&authority, serial, REVOKED))
            .start()
    };
    let hub = start(&format!("listen: '127.0.0.1:-1', authorization {{}}, {tls}"), 1);
    let address = hub.logged_address("leafnode connections on");
    let leaf = start(&format!("remotes: [{{ url: 'tls://{address}', {tls} }}]"), 2);
    leaf.wait_for_log("server not OCSP valid");
    responder.set(1, Signed::by(&authority, GOOD));
    hub.wait_for_log("client not OCSP valid");
    assert_eq!(count(&hub, "leafnodes"), 0);
    responder.set(2, Signed::by(&authority, GOOD));
    await_link([&hub, &leaf], "leafnodes");
    assert_eq!(hub.get("/varz").json()["leaf"]["tls_ocsp_peer_verify"], true);
    assert_eq!(leaf.get("/varz").json()["leaf"]["remotes"][0]["tls_ocsp_peer_verify"], true);
}

fn dialling_member_must_have_the_name_of_a_route(target: Target) {
    let authority = Authority::default();
    let named = |host| authority.issue(&cert_params("localhost", &[host, "127.0.0.1"]));
    let tls = "verify_cert_and_check_known_urls: true";
    let unused = free_port();
    let (seed, port) = Member { tls, routes: &[unused], ..Member::default() }.start(
        target,
        &authority,
        &named("localhost"),
    );
    let dialling = Member { routes: &[port], ..Member::default() };
    let stranger = dialling.start(target, &authority, &named("*.localhost"));
    seed.wait_for_log("authentication error");
    drop(stranger);
    let (known, _) = dialling.start(target, &authority, &named("LocalHost"));
    await_link([&seed, &known], "routes");
    let errors = seed.log().matches("authentication error").count();
    seed.reload(Member { tls, ..Member::default() }.config(port));
    seed.wait_for_nth_log("authentication error", errors);
    eventually("the route is closed", || count(&seed, "routes") == 0);
}
