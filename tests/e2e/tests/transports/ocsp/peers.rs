//! `ocsp_peer` on the listeners for clients, and `ocsp_cache`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::{fs, thread};

use natsd_e2e::pki::rcgen::ExtendedKeyUsagePurpose;
use natsd_e2e::pki::rustls::version::{TLS12, TLS13};
use natsd_e2e::pki::{Authority, Identity, TLS_FILES, cert_params, localhost, tls_connect};
use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use super::admits;
use super::responder::{Answer, GOOD, REVOKED, Responder, Signed, UNKNOWN, unavailable};
use crate::tls::{config, upgrade};
use crate::{assert_closed_without_data, connect_after_info};

on_every_server!(
    each_answer_gives_its_verdict_and_event,
    settings_relax_the_check,
    intermediates_are_checked_too,
    cache_answers_and_outlasts_a_restart,
    cached_revocation_is_preserved_only_if_asked,
    reload_turns_the_check_on_and_off,
    websocket_and_https_check_their_clients,
    check_needs_verify,
);
on_every_runtime!(
    responses_that_prove_nothing_are_refused,
    silent_responder_delays_only_its_own_clients,
    redirects_are_followed_up_to_a_limit,
);

const ACCOUNTS: &str = "system_account: SYS, no_auth_user: app
    accounts { APP { users: [{ user: app }] }, SYS { users: [{ user: sys, password: pw }] } }";

struct Fixture {
    authority: Authority,
    responder: Responder,
    server: Process,
}

fn peer_config(peer: &str, top_level: &str) -> String {
    let top_level = format!("http: '127.0.0.1:-1'\n{ACCOUNTS}\n{top_level}");
    config(&format!("verify: true, ocsp_peer: {peer}"), &top_level)
}

impl Fixture {
    /// `peer` has the keys of `ocsp_peer`.
    fn start(target: Target, peer: &str, top_level: &str) -> Self {
        let text = peer_config(&format!("{{ verify: true, ca_timeout: 60, {peer} }}"), top_level);
        Self::with_config(target, &text)
    }

    fn with_config(target: Target, text: &str) -> Self {
        let authority = Authority::default();
        let server = authority.with_tls_files(target.config(text)).start();
        Self { authority, responder: Responder::start(), server }
    }

    fn signed(&self, status: &'static [u8]) -> Signed {
        Signed::by(&self.authority, status)
    }

    fn with_period(&self, status: &'static [u8], start: i64, end: Option<i64>) -> Answer {
        Signed { period: (start, end), ..self.signed(status) }.into()
    }

    /// A good status from a responder with a certificate from `issuer`.
    fn delegated(&self, issuer: &Authority, usage: ExtendedKeyUsagePurpose) -> Answer {
        let mut params = cert_params("responder", &[]);
        params.extended_key_usages.push(usage);
        Signed { signer: issuer.issue(&params), ..self.signed(GOOD) }.into()
    }

    fn identity(&self, serial: u8, answer: impl Into<Answer>) -> Identity {
        self.responder.set(serial, answer);
        self.authority.issue(&self.responder.params(serial))
    }

    fn admits(&self, identity: &Identity) -> bool {
        admits(&self.server, &self.authority.client(Some(identity))).is_some()
    }

    /// A subscriber to the OCSP events, whose own certificate names no responder.
    fn watcher(&self) -> Client<impl Read + Write + use<>> {
        let config = self.authority.client(Some(&self.authority.issue(&localhost())));
        let mut client = Client::from_stream(upgrade(&self.server, config).unwrap());
        client.send("CONNECT {\"verbose\":false,\"user\":\"sys\",\"pass\":\"pw\"}\r\n");
        client.subscribe("$SYS.SERVER.*.OCSP.> 1");
        client
    }

    fn cache_stats(&self) -> Value {
        self.server.get("/varz").json()["ocsp_peer_cache"].clone()
    }
}

fn each_answer_gives_its_verdict_and_event(target: Target) {
    use ExtendedKeyUsagePurpose::{ClientAuth, OcspSigning};
    const STALE: &str = "OCSP response not in effectivity window";
    let it = Fixture::start(target, "", "");
    let mut watcher = it.watcher();
    let cases = [
        (it.signed(GOOD).into(), ""),
        (it.delegated(&it.authority, OcspSigning), ""),
        (it.with_period(GOOD, 20, None), ""),
        (it.signed(REVOKED).into(), "Invalid OCSP response status: revoked"),
        (it.signed(UNKNOWN).into(), "Invalid OCSP response status: unknown"),
        (it.delegated(&it.authority, ClientAuth), "Invalid OCSP response delegation: CN=number 6"),
        (it.delegated(&Authority::default(), OcspSigning), "Failed OCSP response parse"),
        (Signed::by(&Authority::default(), GOOD).into(), "Failed OCSP response parse"),
        (it.with_period(GOOD, -600, Some(-60)), STALE),
        (it.with_period(GOOD, -4000, None), STALE),
        (it.with_period(GOOD, 600, Some(1200)), STALE),
        (unavailable(), "Failed OCSP response fetch"),
    ];
    for (serial, (answer, reason)) in (1..).zip(cases) {
        let identity = it.identity(serial, answer);
        for version in [&TLS12, &TLS13] {
            let config = it.authority.client_with(&[version], Some(&identity));
            assert_eq!(admits(&it.server, &config).is_some(), reason.is_empty(), "case {serial}");
            if reason.is_empty() {
                continue;
            }
            let (link, reject) = (watcher.message(), watcher.message());
            assert!(link.subject.ends_with(".OCSP.PEER.LINK.INVALID"), "{link:?}");
            assert!(reject.subject.ends_with(".OCSP.PEER.CONN.REJECT"), "{reject:?}");
            let (link, reject) = (link.json(), reject.json());
            assert_eq!(link["type"], "io.nats.server.advisory.v1.ocsp_peer_link_invalid");
            assert_eq!(reject["type"], "io.nats.server.advisory.v1.ocsp_peer_reject");
            assert_eq!(
                [&link["reason"], &reject["reason"], &reject["kind"]],
                [reason, "client not OCSP valid", "Client"]
            );
            assert_eq!([&link["link"], &link["peer"]], [&reject["peer"]; 2]);
            assert_eq!(link["peer"]["subject"], format!("CN=number {serial}"));
            assert_eq!(link["peer"]["issuer"], "CN=Test Authority");
            assert!(
                identity.cert.replace('\n', "").contains(link["peer"]["raw"].as_str().unwrap())
            );
        }
    }
}

fn settings_relax_the_check(target: Target) {
    for (setting, expected) in [
        ("warn_only: true", [true, true, true, true, true]),
        ("unknown_is_good: true", [false, true, false, false, false]),
        ("allow_when_ca_unreachable: true", [false, false, true, false, false]),
        ("allowed_clockskew: '5m'", [false, false, false, true, false]),
        ("cache_ttl_when_next_update_unset: 9000", [false, false, false, false, true]),
    ] {
        let it = Fixture::start(target, setting, "");
        let answers = [
            it.signed(REVOKED).into(),
            it.signed(UNKNOWN).into(),
            unavailable(),
            it.with_period(GOOD, -600, Some(-60)),
            it.with_period(GOOD, -7200, None),
        ];
        let verdicts =
            (1..).zip(answers).map(|(serial, answer)| it.admits(&it.identity(serial, answer)));
        assert_eq!(Vec::from_iter(verdicts), expected, "{setting}");
    }
}

fn intermediates_are_checked_too(target: Target) {
    let it = Fixture::start(target, "", "ocsp_cache: false");
    let issuer = it.authority.intermediate(it.responder.params(1));
    let mut identity = it.responder.issue(&issuer, 2, GOOD);
    identity.cert += &issuer.pem();
    it.responder.set(1, it.signed(GOOD));
    assert!(it.admits(&identity));
    let mut watcher = it.watcher();
    it.responder.set(1, it.signed(REVOKED));
    assert!(!it.admits(&identity));
    let event = watcher.message().json();
    assert_eq!(
        [&event["link"]["subject"], &event["peer"]["subject"]],
        ["CN=number 1", "CN=number 2"]
    );
    assert_eq!(it.cache_stats(), Value::Null);
}

fn cache_answers_and_outlasts_a_restart(target: Target) {
    let mut it = Fixture::start(target, "", "");
    let (good, revoked) = (it.identity(1, it.signed(GOOD)), it.identity(2, it.signed(REVOKED)));
    assert_eq!([&good, &revoked, &good].map(|identity| it.admits(identity)), [true, false, true]);
    let stats = |hits| {
        json!({
            "cache_type": "local", "cache_hits": hits, "cached_responses": 2,
            "cached_good_responses": 1, "cached_revoked_responses": 1
        })
    };
    let mut first = stats(1);
    first["cache_misses"] = 2.into();
    assert_eq!(it.cache_stats(), first);
    assert_eq!(it.server.get("/varz").json()["tls_ocsp_peer_verify"], true);

    it.server.stop();
    it.server.restart();
    assert_eq!([&good, &revoked].map(|identity| it.admits(identity)), [true, false]);
    assert_eq!(it.cache_stats(), stats(2));
    assert_eq!([it.responder.requests(1), it.responder.requests(2)], [["GET"]; 2]);

    it.server.stop();
    it.server.write_file("_rc_/cache.json", "{ damaged");
    it.server.restart();
    assert!(it.admits(&good));
    assert_eq!(it.responder.requests(1).len(), 2);
}

#[test]
#[ignore = "needs nats-server"]
fn natsd_and_the_go_server_read_each_others_cache() {
    for [writer, reader] in [[Target::Reference, Target::Tokio], [Target::Tokio, Target::Reference]]
    {
        let mut it = Fixture::start(writer, "", "");
        let good = it.identity(1, it.signed(GOOD));
        assert!(it.admits(&good));
        it.server.stop();
        it.responder.set(1, unavailable());
        let file = fs::read(it.server.path("_rc_/cache.json")).unwrap();
        let launch = it.authority.with_tls_files(reader.config(peer_config("true", "")));
        it.server = launch.file("_rc_/cache.json", file).start();
        assert!(it.admits(&good));
    }
}

fn cached_revocation_is_preserved_only_if_asked(target: Target) {
    for is_preserved in [false, true] {
        let cache = format!(
            "ocsp_cache {{ preserve_revoked: {is_preserved}, local_store: kept, save_interval: 1 }}"
        );
        let it = Fixture::start(target, "allowed_clockskew: 3600", &cache);
        let identity = it.identity(1, it.with_period(REVOKED, -600, Some(-300)));
        assert!(!it.admits(&identity));
        eventually("the cache is saved", || it.server.path("kept/cache.json").exists());
        // With the default skew, the cached response has expired.
        it.server.reload(peer_config("{ verify: true, allow_when_ca_unreachable: true }", &cache));
        it.responder.set(1, unavailable());
        assert_eq!([it.admits(&identity), it.admits(&identity)], [false, !is_preserved]);
    }
}

fn reload_turns_the_check_on_and_off(target: Target) {
    let it = Fixture::with_config(target, &peer_config("false", ""));
    let revoked = it.identity(1, it.signed(REVOKED));
    let mut open =
        connect_after_info(upgrade(&it.server, it.authority.client(Some(&revoked))).unwrap());
    it.server.reload(peer_config("true", ""));
    assert!(!it.admits(&revoked));
    open.barrier();
    it.server.reload(peer_config("{ verify: false }", ""));
    assert!(it.admits(&revoked));
}

fn websocket_and_https_check_their_clients(target: Target) {
    let tls = format!(
        "tls {{ {TLS_FILES}, verify: true, ocsp_peer {{ verify: true, ca_timeout: 60 }} }}"
    );
    let websocket =
        format!("websocket {{ listen: '127.0.0.1:-1', handshake_timeout: '60s', {tls} }}");
    let it = Fixture::with_config(target, &format!("{tls}, https: '127.0.0.1:-1', {websocket}"));
    let (good, revoked) = (it.identity(1, it.signed(GOOD)), it.identity(2, it.signed(REVOKED)));
    for line in ["https monitor on", "websocket clients on"] {
        let request = |identity| {
            let stream = TcpStream::connect(it.server.logged_address(line)).unwrap();
            let mut stream =
                tls_connect(stream, it.authority.client(identity), "localhost").unwrap();
            let _ = stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n");
            stream
        };
        let mut start = [0; 8];
        request(Some(&good)).read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1");
        assert_closed_without_data(request(Some(&revoked)));
        assert_closed_without_data(request(None));
    }
}

fn check_needs_verify(target: Target) {
    let launch = Authority::default().with_tls_files(target.config(config("ocsp_peer: true", "")));
    assert!(launch.expect_startup_failure().contains("requires TLS verify (mTLS) to be enabled"));
}

fn responses_that_prove_nothing_are_refused(target: Target) {
    let it = Fixture::start(target, "", "");
    let mut expired = cert_params("responder", &[]);
    expired.extended_key_usages.push(ExtendedKeyUsagePurpose::OcspSigning);
    expired.not_after = natsd_e2e::pki::rcgen::date_time_ymd(2000, 1, 1);
    let huge = "HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n";
    let cases = [
        (Signed { is_misdirected: true, ..it.signed(GOOD) }.into(), "about another certificate"),
        (
            Signed { signer: it.authority.issue(&expired), ..it.signed(GOOD) }.into(),
            "no valid certificate",
        ),
        (Answer::Http(huge.into()), "the response exceeds"),
        (Answer::Http("HTTP/1.0 200 OK\r\n\r\n\x30\x03\x0a\x01\x03".into()), "try later"),
    ];
    for (serial, (answer, cause)) in (1..).zip(cases) {
        assert!(!it.admits(&it.identity(serial, answer)));
        it.server.wait_for_log(cause);
    }
}

fn silent_responder_delays_only_its_own_clients(target: Target) {
    let it = Fixture::start(target, "ca_timeout: 600", "");
    let waiting = it.authority.client(Some(&it.identity(1, Answer::Silent)));
    let streams: Vec<_> = (0..20).map(|_| upgrade(&it.server, waiting.clone()).unwrap()).collect();
    eventually("all wait for the responder", || it.cache_stats()["cache_misses"] == 20);
    let good = it.identity(2, it.signed(GOOD));
    thread::scope(|threads| (0..8).for_each(|_| drop(threads.spawn(|| assert!(it.admits(&good))))));
    eventually("the waiting clients share one request", || it.responder.requests(1).len() == 1);
    drop(streams);

    it.server.reload(peer_config(
        "{ verify: true, ca_timeout: 0.2, allow_when_ca_unreachable: true }",
        "",
    ));
    assert!(it.admits(&it.identity(3, Answer::Silent)));
}

fn redirects_are_followed_up_to_a_limit(target: Target) {
    let (it, other) = (Fixture::start(target, "", ""), Responder::start());
    other.set(1, it.signed(GOOD));
    assert!(it.admits(&it.identity(1, Answer::Redirect(other.url()))));
    assert!(!it.admits(&it.identity(2, Answer::Redirect(it.responder.url()))));
    assert_eq!(it.responder.requests(2).len(), 10);
}
