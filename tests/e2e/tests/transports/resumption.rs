//! TLS session resumption, and the checks that a resumed session must still pass.

use std::net::TcpStream;
use std::time::{Duration, SystemTime};

use natsd_e2e::pki::rcgen::date_time_ymd;
use natsd_e2e::pki::rustls::HandshakeKind::{Full, Resumed};
use natsd_e2e::pki::rustls::version::{TLS12, TLS13};
use natsd_e2e::pki::{Authority, cert_params, localhost, tls_connect};
use natsd_e2e::{HttpResponse, Target, eventually, on_every_runtime, on_every_server};

use crate::connect_after_info;
use crate::ocsp::admits;
use crate::ocsp::responder::{GOOD, REVOKED, Responder, Signed};
use crate::tls::{config, start, upgrade};

on_every_server!(
    second_connection_is_resumed_until_a_reload,
    resumed_client_is_mapped_to_its_user,
    ticket_does_not_outlast_its_certificate,
    ticket_does_not_outlast_the_ca_or_the_pins,
    ticket_from_the_monitoring_port_does_not_replace_a_certificate,
);
on_every_runtime!(
    ticket_does_not_outlast_a_renewed_ca_file,
    refused_certificate_is_not_resumed_again
);

fn second_connection_is_resumed_until_a_reload(target: Target) {
    for keys in ["", "verify: true"] {
        let (server, authority) = start(target, keys, "");
        for version in [&TLS12, &TLS13] {
            let client = authority.client_with(&[version], Some(&authority.issue(&localhost())));
            assert_eq!(
                [(); 3].map(|()| admits(&server, &client)),
                [Full, Resumed, Resumed].map(Some)
            );
            server.reload(config(keys, ""));
            assert_eq!([(); 2].map(|()| admits(&server, &client)), [Full, Resumed].map(Some));
        }
    }
}

fn resumed_client_is_mapped_to_its_user(target: Target) {
    let users =
        "http: '127.0.0.1:-1', authorization { users: [{ user: 'CN=ann' }, { user: 'CN=bob' }] }";
    let (server, authority) = start(target, "verify_and_map: true", users);
    let client = |name| authority.client(Some(&authority.issue(&cert_params(name, &[]))));
    let (bob, stranger) = (client("bob"), client("eve"));
    assert_eq!([admits(&server, &stranger), admits(&server, &stranger)], [None, None]);
    assert_eq!(admits(&server, &bob), Some(Full));
    let resumed = connect_after_info(upgrade(&server, bob).unwrap());
    assert_eq!(resumed.stream().conn.handshake_kind(), Some(Resumed));
    let connz = server.get("/connz?auth=true&sort=uptime").json();
    assert_eq!(connz["connections"][0]["authorized_user"], "CN=bob");
}

fn ticket_does_not_outlast_its_certificate(target: Target) {
    let (server, authority) = start(target, "verify: true", "");
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap();
    // On a slow machine the certificate may expire before it is used, so try longer ones.
    let with_ticket = [2, 10, 40].into_iter().find_map(|seconds| {
        let (mut params, end) = (localhost(), now() + Duration::from_secs(seconds));
        params.not_after = date_time_ymd(1970, 1, 1) + end;
        let client = authority.client(Some(&authority.issue(&params)));
        (admits(&server, &client).is_some() && admits(&server, &client) == Some(Resumed))
            .then_some((client, end))
    });
    let (old, end) = with_ticket.unwrap();
    eventually("the certificate has expired", || now() > end + Duration::from_secs(1));
    // The handshake is a full one, in which the client could present a renewed certificate.
    assert_eq!(upgrade(&server, old.clone()).unwrap().conn.handshake_kind(), Some(Full));
    assert_eq!(admits(&server, &old), None);
}

fn ticket_does_not_outlast_the_ca_or_the_pins(target: Target) {
    let (server, authority) = start(target, "verify: true", "");
    let client = authority.client(Some(&authority.issue(&localhost())));
    assert!(admits(&server, &client).is_some());
    server.reload(config(&format!("verify: true, pinned_certs: ['{}']", "ab".repeat(32)), ""));
    assert_eq!([admits(&server, &client), admits(&server, &client)], [None, None]);

    server.reload(config("verify: true", ""));
    assert!(admits(&server, &client).is_some());
    server.write_file("ca.pem", Authority::default().pem());
    server.reload(config("verify: true", ""));
    assert_eq!(admits(&server, &client), None);
}

fn ticket_does_not_outlast_a_renewed_ca_file(target: Target) {
    let (server, authority) = start(target, "verify: true", "");
    let client = authority.client(Some(&authority.issue(&localhost())));
    assert_eq!([(); 2].map(|()| admits(&server, &client)), [Full, Resumed].map(Some));
    server.write_file("ca.pem", Authority::default().pem());
    server.wait_for_log("Reloaded: TLS files");
    assert_eq!(admits(&server, &client), None);
}

fn ticket_from_the_monitoring_port_does_not_replace_a_certificate(target: Target) {
    let (server, authority) = start(target, "verify: true", "https: '127.0.0.1:-1'");
    let client = authority.client(None);
    for kind in [Full, Resumed] {
        let stream = TcpStream::connect(server.logged_address("https monitor on")).unwrap();
        let mut stream = tls_connect(stream, client.clone(), "localhost").unwrap();
        HttpResponse::exchange(&mut stream, "GET /healthz HTTP/1.0\r\n\r\n");
        assert_eq!(stream.conn.handshake_kind(), Some(kind));
    }
    assert_eq!(admits(&server, &client), None);
}

fn refused_certificate_is_not_resumed_again(target: Target) {
    let peer = "verify: true, ocsp_peer { verify: true, ca_timeout: 60 }";
    let ((server, authority), responder) =
        (start(target, peer, "ocsp_cache: false"), Responder::start());
    let client = authority.client(Some(&responder.issue(&authority, 1, GOOD)));
    assert_eq!([(); 2].map(|()| admits(&server, &client)), [Full, Resumed].map(Some));
    responder.set(1, Signed::by(&authority, REVOKED));
    assert_eq!(admits(&server, &client), None);
    responder.set(1, Signed::by(&authority, GOOD));
    assert_eq!(admits(&server, &client), Some(Full));
}
