//! The staples of the server's own certificates.

use std::fs;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use natsd_e2e::pki::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use natsd_e2e::pki::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use natsd_e2e::pki::rustls::version::{TLS12, TLS13};
use natsd_e2e::pki::rustls::{
    DigitallySignedStruct, Error, SignatureScheme, SupportedProtocolVersion,
};
use natsd_e2e::pki::{Authority, Identity, TLS_FILES, cert_params, tls_connect};
use natsd_e2e::{Launch, Process, Signal, Target, eventually, on_every_runtime, on_every_server};

use super::responder::{
    Answer, GOOD, REVOKED, Responder, Signed, UNKNOWN, must_staple, unavailable,
};
use super::with_files;
use crate::tls::config;

on_every_server!(
    mode_and_must_staple_decide_whether_there_is_a_staple,
    websocket_and_https_have_staples_and_the_leaf_port_has_none,
    start_needs_a_usable_response,
    url_replaces_the_responder_and_get_follows_a_refused_post,
    saved_response_serves_the_next_start,
    revocation_stops_the_server_unless_the_mode_is_auto,
    expired_staple_fails_handshakes_until_the_responder_answers,
    reload_turns_stapling_on_and_off,
);
on_every_runtime!(
    renewed_certificate_is_used_once_it_has_a_staple,
    each_certificate_has_its_own_staple,
    reload_keeps_the_staple_while_the_responder_is_down,
    response_signed_with_an_ordinary_certificate_is_not_used,
    sigterm_ends_a_start_that_waits_for_the_responder,
);

const ALWAYS: &str = "ocsp { mode: always }";

/// Accepts any server, and records its staple.
#[derive(Debug, Default)]
struct Recorder(Mutex<Vec<u8>>);

impl ServerCertVerifier for Recorder {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        staple: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        *self.0.lock().unwrap() = staple.into();
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256, SignatureScheme::ECDSA_NISTP384_SHA384]
    }
}

/// Runs a handshake. Returns `failed`, `none`, or the serial number and status in the staple.
fn staple_on(stream: TcpStream, host: &str, version: &'static SupportedProtocolVersion) -> String {
    let recorder = Arc::new(Recorder::default());
    let mut config = Authority::default().client_with(&[version], None);
    config.dangerous().set_certificate_verifier(recorder.clone());
    if tls_connect(stream, config, host).is_err() {
        return "failed".into();
    }
    let staple = recorder.0.lock().unwrap();
    // The status follows the serial number, and comes before the signature.
    let found = (0..staple.len()).find_map(|at| {
        let [2, 1, serial, rest @ ..] = &staple[at..] else { return None };
        let statuses = [(GOOD, "good"), (REVOKED, "revoked"), (UNKNOWN, "unknown")];
        let (_, name) = statuses.into_iter().find(|(status, _)| rest.starts_with(status))?;
        Some(format!("{serial} {name}"))
    });
    assert_eq!(found.is_none(), staple.is_empty());
    found.unwrap_or("none".into())
}

fn after_info(server: &Process) -> TcpStream {
    let mut client = server.dial();
    client.info();
    client.into_stream()
}

fn staple(server: &Process) -> String {
    staple_on(after_info(server), "localhost", &TLS13)
}

struct Fixture {
    authority: Authority,
    responder: Responder,
    /// Serial number 1.
    plain: Identity,
    /// Serial number 2.
    must_staple: Identity,
}

impl Fixture {
    fn new(status: &'static [u8]) -> Self {
        let (authority, responder) = (Authority::default(), Responder::start());
        let plain = responder.issue(&authority, 1, status);
        responder.set(2, Signed::by(&authority, status));
        let must_staple = authority.issue(&must_staple(responder.params(2)));
        Self { authority, responder, plain, must_staple }
    }

    fn launch(&self, target: Target, identity: &Identity, top_level: &str) -> Launch {
        with_files(target.config(config("", top_level)), &self.authority, identity)
    }

    /// A response that expires in `seconds`.
    fn brief(&self, status: &'static [u8], seconds: i64) -> Signed {
        Signed { period: (-60, Some(seconds)), ..Signed::by(&self.authority, status) }
    }

    /// Starts a server whose good responses last for a few seconds.
    fn start_brief(&self, target: Target, serial: u8, top_level: &str) -> Process {
        self.responder.set(serial, self.brief(GOOD, 4));
        let identity = if serial == 1 { &self.plain } else { &self.must_staple };
        self.launch(target, identity, top_level).start()
    }
}

fn mode_and_must_staple_decide_whether_there_is_a_staple(target: Target) {
    let it = Fixture::new(GOOD);
    for (setting, expected) in [
        ("", ["none", "2 good"]),
        ("ocsp: true", ["none", "2 good"]),
        ("ocsp: false", ["none", "none"]),
        ("ocsp { mode: must }", ["none", "2 good"]),
        ("ocsp { mode: Always }", ["1 good", "2 good"]),
        ("ocsp { mode: never }", ["none", "none"]),
    ] {
        for (identity, expected) in [&it.plain, &it.must_staple].into_iter().zip(expected) {
            let server = it.launch(target, identity, setting).start();
            for version in [&TLS12, &TLS13] {
                assert_eq!(
                    staple_on(after_info(&server), "localhost", version),
                    expected,
                    "{setting}"
                );
            }
        }
    }
}

fn websocket_and_https_have_staples_and_the_leaf_port_has_none(target: Target) {
    let it = Fixture::new(GOOD);
    let listeners = format!(
        "{ALWAYS}, https: '127.0.0.1:-1'
         websocket {{ listen: '127.0.0.1:-1', tls {{ {TLS_FILES} }}, handshake_timeout: '60s' }}
         leafnodes {{ listen: '127.0.0.1:-1', tls {{ {TLS_FILES}, handshake_first: true }} }}"
    );
    let server = it.launch(target, &it.plain, &listeners).start();
    for (line, expected) in [
        ("https monitor on", "1 good"),
        ("websocket clients on", "1 good"),
        ("leafnode connections on", "none"),
    ] {
        let stream = TcpStream::connect(server.logged_address(line)).unwrap();
        assert_eq!(staple_on(stream, "localhost", &TLS13), expected, "{line}");
    }
}

fn start_needs_a_usable_response(target: Target) {
    let it = Fixture::new(GOOD);
    let signed = |status| Signed::by(&it.authority, status);
    for (answer, error) in [
        (
            signed(REVOKED).into(),
            "found existing OCSP status for certificate at 'server.pem': revoked",
        ),
        (signed(UNKNOWN).into(), "'server.pem': unknown"),
        (unavailable(), "exhausted ocsp servers"),
        (it.brief(GOOD, -10).into(), "invalid ocsp NextUpdate"),
        (Signed { period: (600, None), ..signed(GOOD) }.into(), "invalid ocsp ThisUpdate"),
        (Signed::by(&Authority::default(), GOOD).into(), "bad OCSP status update"),
        (Answer::Http("HTTP/1.0 200 OK\r\n\r\n<html>".into()), "bad OCSP status update"),
    ] {
        it.responder.set(1, answer);
        let log = it.launch(target, &it.plain, ALWAYS).expect_startup_failure();
        assert!(log.contains(error) && !log.contains("Server is ready"), "{log}");
    }
    let unnamed = it.authority.issue(&cert_params("no responder", &["localhost"]));
    let log = it.launch(target, &unnamed, ALWAYS).expect_startup_failure();
    assert!(log.contains("no available ocsp servers"), "{log}");
    let other_ca =
        it.launch(target, &it.must_staple, "").file("ca.pem", Authority::default().pem());
    assert!(other_ca.expect_startup_failure().contains("no issuers found"));
}

fn url_replaces_the_responder_and_get_follows_a_refused_post(target: Target) {
    let (it, other) = (Fixture::new(REVOKED), Responder::start());
    other.set(1, Signed::by(&it.authority, GOOD));
    other.refuse_post();
    let setting = format!("ocsp {{ mode: always, url: '{}' }}", other.url());
    assert_eq!(staple(&it.launch(target, &it.plain, &setting).start()), "1 good");
    assert_eq!(
        (it.responder.requests(1), other.requests(1).join(" ")),
        (vec![], "POST GET".into())
    );
}

fn saved_response_serves_the_next_start(target: Target) {
    let it = Fixture::new(GOOD);
    let mut server = it.launch(target, &it.must_staple, "store_dir: store").start();
    assert_eq!(fs::read_dir(server.path("store/ocsp")).unwrap().count(), 1);
    it.responder.set(2, unavailable());
    server.restart();
    assert_eq!((staple(&server), it.responder.requests(2).len()), ("2 good".into(), 1));
}

fn revocation_stops_the_server_unless_the_mode_is_auto(target: Target) {
    let it = Fixture::new(GOOD);
    let mut strict = it.start_brief(target, 1, ALWAYS);
    let lenient = it.start_brief(target, 2, "");
    for serial in [1, 2] {
        it.responder.set(serial, Signed::by(&it.authority, REVOKED));
    }
    assert_eq!(strict.wait().success(), target == Target::Reference);
    assert!(strict.log().contains("certificate 'server.pem': revoked"));
    eventually("the revocation is stapled", || staple(&lenient) == "2 revoked");
    assert_eq!(staple(&it.launch(target, &it.must_staple, "").start()), "2 revoked");
}

fn expired_staple_fails_handshakes_until_the_responder_answers(target: Target) {
    let it = Fixture::new(GOOD);
    let server = it.start_brief(target, 1, ALWAYS);
    it.responder.set(1, unavailable());
    eventually("handshakes fail", || staple(&server) == "failed");
    it.responder.set(1, Signed::by(&it.authority, GOOD));
    eventually("handshakes have a staple", || staple(&server) == "1 good");
}

fn reload_turns_stapling_on_and_off(target: Target) {
    let it = Fixture::new(GOOD);
    let server = it.launch(target, &it.plain, "").start();
    server.reload(config("", ALWAYS));
    assert_eq!(staple(&server), "1 good");
    server.reload(config("", "ocsp: false"));
    assert_eq!(staple(&server), "none");
    it.responder.set(2, unavailable());
    server.write_file("server.pem", &it.must_staple.cert);
    server.write_file("server.key", &it.must_staple.key);
    server.reload(config("", ALWAYS));
    assert_eq!(staple(&server), "none");
}

fn reload_keeps_the_staple_while_the_responder_is_down(target: Target) {
    let it = Fixture::new(GOOD);
    let server = it.launch(target, &it.plain, ALWAYS).start();
    it.responder.set(1, unavailable());
    server.reload(config("", ALWAYS));
    server.wait_for_log("Bad OCSP status update");
    assert_eq!(staple(&server), "1 good");
}

fn response_signed_with_an_ordinary_certificate_is_not_used(target: Target) {
    let it = Fixture::new(GOOD);
    let mut server = it.start_brief(target, 1, ALWAYS);
    let signer = it.authority.issue(&cert_params("some client", &[]));
    it.responder.set(1, Signed { signer, ..Signed::by(&it.authority, REVOKED) });
    server.wait_for_log("signer has no valid certificate for OCSPSigning");
    assert!(server.stop().success());
}

fn sigterm_ends_a_start_that_waits_for_the_responder(target: Target) {
    let it = Fixture::new(GOOD);
    it.responder.set(1, Answer::Silent);
    let mut server = it.launch(target, &it.plain, ALWAYS).spawn();
    eventually("the responder is asked", || !it.responder.requests(1).is_empty());
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    assert!(server.log().contains("interrupted the start"), "{}", server.log());
}

fn renewed_certificate_is_used_once_it_has_a_staple(target: Target) {
    let it = Fixture::new(GOOD);
    let server = it.launch(target, &it.plain, ALWAYS).start();
    it.responder.set(2, Signed::by(&it.authority, UNKNOWN));
    server.write_file("server.pem", &it.must_staple.cert);
    server.write_file("server.key", &it.must_staple.key);
    server.wait_for_log("the old ones stay in use: found existing OCSP status");
    assert_eq!(staple(&server), "1 good");
    it.responder.set(2, Signed::by(&it.authority, GOOD));
    server.wait_for_log("Reloaded: TLS files");
    assert_eq!(staple(&server), "2 good");
}

fn each_certificate_has_its_own_staple(target: Target) {
    let it = Fixture::new(GOOD);
    let mut params = it.responder.params(3);
    params.subject_alt_names = cert_params("", &["other.test"]).subject_alt_names;
    // This one's issuer is only in its own file.
    let issuer = it.authority.intermediate(cert_params("Intermediate", &[]));
    let other = issuer.issue(&params);
    it.responder.set(3, Signed::by(&issuer, GOOD));
    let pairs = "{ cert_file: server.pem, key_file: server.key }, { cert_file: other.pem, key_file: other.pem }";
    let text = format!("{ALWAYS}, tls {{ ca_file: ca.pem, certs: [{pairs}] }}");
    let launch = with_files(target.config(text), &it.authority, &it.plain);
    let server = launch.file("other.pem", other.cert + &issuer.pem() + &other.key).start();
    assert_eq!(staple(&server), "1 good");
    assert_eq!(staple_on(after_info(&server), "other.test", &TLS13), "3 good");
}
