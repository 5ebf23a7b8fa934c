use std::io::{Read, Write};
use std::net::TcpListener;

use natsd_e2e::{Options, Page, Process, Target, eventually, on_every_runtime, on_every_server};

use crate::start;

on_every_server!(
    pages_move_under_the_base_path,
    absolute_and_encoded_targets_are_served,
    a_connection_serves_requests_until_told_to_close
);
on_every_runtime!(
    path_that_is_not_clean_is_served,
    a_password_guards_every_page_but_health,
    a_request_that_is_too_large_or_not_http_is_refused,
    a_request_that_never_ends_is_given_up,
    a_port_in_use_stops_the_start,
    an_embedded_server_names_its_url_and_frees_the_port,
);

fn pages_move_under_the_base_path(target: Target) {
    let server = start(target, "http_base_path: 'ops/nats/'");
    for path in ["/ops/nats", "/ops/nats/varz", "/ops/nats/healthz"] {
        assert_eq!(server.get(path).status, 200, "{path}");
    }
    for path in ["/", "/varz", "/ops/natsvarz", "/ops/nats/varz/", "/ops/nats/nothing"] {
        assert_eq!(server.get(path).status, 404, "{path}");
    }
}

fn absolute_and_encoded_targets_are_served(target: Target) {
    let server = start(target, "http_base_path: 'ü'");
    for path in ["http://host/%C3%BC/varz", "/%c3%bc/%76arz?x"] {
        assert!(server.get(path).json()["server_id"].is_string(), "{path}");
    }
    assert_eq!(server.get("/%C3%BC%2Fvarz").status, 404);
    assert_eq!(start(target, "http_base_path: '/a%20b'").get("/a%20b/varz").status, 200);
}

/// The Go server redirects these, which its exporter follows.
fn path_that_is_not_clean_is_served(target: Target) {
    let server = start(target, "");
    for path in ["//varz", "/./varz", "/.//varz?x"] {
        assert!(server.get(path).json()["max_payload"].is_u64(), "{path}");
    }
    assert_eq!(server.get("//healthz").status, 200);
    assert_eq!(server.get("/healthz/../connz").status, 404);
}

fn a_connection_serves_requests_until_told_to_close(target: Target) {
    let server = start(target, "");
    let requests = "HEAD /healthz HTTP/1.1\r\nHost: h\r\n\r\n\
                    GET /healthz HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n";
    let first = Page::exchange(server.dial_monitor(), requests);
    assert!(first.head.contains("Content-Length: 15"), "{first:?}");
    assert!(first.head.contains("Access-Control-Allow-Origin: *"), "{first:?}");
    assert!(first.body.starts_with("HTTP/1.1 200") && first.body.ends_with(r#"{"status":"ok"}"#));
}

fn get_as(server: &Process, path: &str, authorization: &str) -> Page {
    let request = format!("GET {path} HTTP/1.0\r\nauthorization: {authorization}\r\n\r\n");
    Page::exchange(server.dial_monitor(), request)
}

fn a_password_guards_every_page_but_health(target: Target) {
    const ANN_WITH_PW: &str = "Basic YW5uOnB3";
    const BOB_WITH_PW: &str = "basic Ym9iOnB3";
    const ANN_WITH_NOTHING: &str = "Basic YW5uOg==";
    let server = start(target, "http_user: ann, http_password: pw");
    for path in [
        "/",
        "/varz",
        "/connz?sort=x",
        "/metrics",
        "/dashboard/main.js",
        "/healthz/../varz",
        "/healthz?account=A",
    ] {
        let refusal = server.get(path);
        assert!(
            refusal.status == 401 && refusal.head.contains("WWW-Authenticate: Basic"),
            "{path}"
        );
    }
    for wrong in [BOB_WITH_PW, ANN_WITH_NOTHING, "Bearer YW5uOnB3", "Basic !", "Basic", ""] {
        assert_eq!(get_as(&server, "/varz", wrong).status, 401, "{wrong}");
    }
    assert_eq!(server.get("/healthz").status, 200);
    let varz = get_as(&server, "/varz", ANN_WITH_PW);
    assert!(varz.status == 200 && !varz.head.contains("Access-Control"), "{varz:?}");

    server.reload("http: '127.0.0.1:-1', http_password: pw");
    assert_eq!(get_as(&server, "/varz", BOB_WITH_PW).status, 200);
}

fn a_request_that_is_too_large_or_not_http_is_refused(target: Target) {
    let server = start(target, "");
    for (request, status) in [
        (format!("GET /{}", "a".repeat(40_000)), 431),
        (format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(1 << 20)), 431),
        (format!("GET / HTTP/1.1\r\n{}", "a: b\r\n".repeat(200)), 431),
        ("CONNECT {}\r\nPING\r\n".into(), 400),
        ("\x16\x03\x01\x02\0\x01".into(), 400),
        // The body is never waited for.
        ("POST /healthz HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n".into(), 200),
    ] {
        let response = Page::exchange(server.dial_monitor(), &request);
        assert_eq!(response.status, status, "{:.40}", request);
    }
}

fn a_request_that_never_ends_is_given_up(target: Target) {
    let server = start(target, "");
    let mut half = server.dial_monitor();
    half.write_all(b"GET /varz HTTP/1.1\r\nHost").unwrap();
    let silent = server.dial_monitor();
    assert_eq!(server.get("/healthz").status, 200);
    assert_eq!([half, silent].map(|stream| Page::exchange(stream, "").status), [408, 408]);
}

fn a_port_in_use_stops_the_start(target: Target) {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!("http: '{}'", taken.local_addr().unwrap());
    assert!(target.config(config).refused().contains("port"));
    assert!(target.config("https_port: -1").refused().contains("TLS cert and key required"));
}

async fn an_embedded_server_names_its_url_and_frees_the_port(target: Target) {
    assert_eq!(target.embed(Options::ephemeral()).monitoring_url(), None);
    let mut options = Options::ephemeral();
    options.monitoring.http_port = Some(0);
    let server = target.embed(options);
    let url = server.monitoring_url().unwrap();
    let address = url.strip_prefix("http://").unwrap();
    let mut idle = std::net::TcpStream::connect(address).unwrap();
    idle.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    idle.read_exact(&mut [0; 8]).unwrap();

    server.shutdown().await;
    eventually("the port is free", || TcpListener::bind(address).is_ok());
}
