//! Monitoring over HTTPS, and TLS details in the endpoints.

use std::io::{Read, Write};

use natsd_e2e::pki::{self, Authority, TLS_FILES, tls_connect};
use natsd_e2e::{Client, HttpResponse, Target, on_every_server};

on_every_server!(
    https_needs_no_client_certificate_and_connz_shows_peer_certs,
    flags_enable_https_and_tls_verify,
    varz_shows_cert_expiry_and_tls_derived_auth_timeout_per_listener
);

fn https_needs_no_client_certificate_and_connz_shows_peer_certs(target: Target) {
    let authority = Authority::default();
    let config = format!("https: '127.0.0.1:-1', tls {{ {TLS_FILES}, verify: true }}");
    let server = authority.with_tls_files(target.config(config)).start();
    let get = |path: &str| {
        let stream =
            tls_connect(server.dial_monitor(), authority.client(None), "localhost").unwrap();
        HttpResponse::exchange(stream, format!("GET {path} HTTP/1.0\r\n\r\n")).json()
    };
    let mut client = server.dial();
    client.info();
    let identity = authority.issue(&pki::cert_params("ann", &[]));
    let stream = tls_connect(client.into_stream(), authority.client(Some(&identity)), "localhost");
    let mut client = Client::from_stream(stream.unwrap());
    client.send("CONNECT {\"verbose\":false}\r\n");
    client.barrier();

    let varz = get("/varz");
    assert!(varz["http_port"] == 0 && varz["https_port"] != 0);
    assert_eq!(["tls_required", "tls_verify"].map(|field| &varz[field]), [true, true]);
    let shown = get("/connz?auth=1")["connections"][0].take();
    assert_eq!(shown["tls_version"], "1.3");
    assert!(shown["tls_cipher_suite"].to_string().starts_with("\"TLS_"));
    assert_eq!(shown["tls_peer_certs"][0]["subject"], "CN=ann");
    assert!(get("/connz")["connections"][0]["tls_peer_certs"].is_null());
}

fn flags_enable_https_and_tls_verify(target: Target) {
    let authority = Authority::default();
    let flags = "-ms -1 --tlsverify --tlscert server.pem --tlskey server.key --tlscacert ca.pem";
    let launch = target.config("tls { cert_file: server.pem, key_file: server.key }");
    let server = authority.with_tls_files(launch).args(flags.split(' ')).start();
    let stream = tls_connect(server.dial_monitor(), authority.client(None), "localhost").unwrap();
    assert_eq!(
        HttpResponse::exchange(stream, "GET /varz HTTP/1.0\r\n\r\n").json()["tls_verify"],
        true
    );

    let is_served = |issuer: Option<&Authority>| {
        let mut client = server.dial();
        client.info();
        let identity = issuer.map(|issuer| issuer.issue(&pki::cert_params("ann", &[])));
        let config = authority.client(identity.as_ref());
        let mut stream = tls_connect(client.into_stream(), config, "localhost").unwrap();
        stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut [0; 6])).is_ok()
    };
    let issuers = [Some(&authority), Some(&Authority::default()), None];
    assert_eq!(issuers.map(is_served), [true, false, false]);
}

fn varz_shows_cert_expiry_and_tls_derived_auth_timeout_per_listener(target: Target) {
    let listener =
        |seconds| format!("listen: '127.0.0.1:-1', tls {{ {TLS_FILES}, timeout: {seconds} }}");
    let (websocket, cluster, leaf) = (listener(6), listener(7), listener(8));
    let launch = target.config(format!(
        "http: '127.0.0.1:-1', tls {{ {TLS_FILES}, timeout: 5 }}
         websocket {{ {websocket} }}, cluster {{ name: c, {cluster} }}, leafnodes {{ {leaf} }}"
    ));
    let (authority, mut params) = (Authority::default(), pki::localhost());
    params.not_after = pki::rcgen::date_time_ymd(2101, 2, 3);
    let pki::Identity { cert, key } = authority.issue(&params);
    let server =
        authority.with_tls_files(launch).file("server.pem", cert).file("server.key", key).start();

    let varz = server.get("/varz").json();
    let listeners = [&varz, &varz["cluster"], &varz["leaf"], &varz["websocket"]];
    assert_eq!(listeners.map(|it| &it["tls_cert_not_after"]), ["2101-02-03T00:00:00Z"; 4]);
    let times = listeners.map(|it| it["auth_timeout"].as_f64());
    assert_eq!(times, [Some(6.0), Some(8.0), Some(9.0), None]);
}
