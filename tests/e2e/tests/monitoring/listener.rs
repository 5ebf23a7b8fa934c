//! The monitoring listener: paths, keep-alive, basic auth and request limits.

use std::io::{Read, Write};
use std::net::TcpListener;

use natsd_e2e::{
    HttpResponse, Options, Process, Target, eventually, on_every_runtime, on_every_server,
};

use crate::start;

on_every_server!(
    http_base_path_prefixes_endpoints,
    absolute_and_percent_encoded_request_targets_are_served,
    keep_alive_serves_requests_until_connection_close
);
on_every_runtime!(
    path_with_empty_or_dot_segments_is_served,
    basic_auth_protects_every_endpoint_except_plain_healthz,
    oversized_or_non_http_request_is_rejected,
    incomplete_request_times_out,
    port_in_use_or_https_without_certificate_fails_startup,
    embedded_server_reports_monitoring_url_and_releases_port,
);

fn http_base_path_prefixes_endpoints(target: Target) {
    let server = start(target, "http_base_path: 'ops/nats/'");
    for path in ["/ops/nats", "/ops/nats/varz", "/ops/nats/healthz"] {
        assert_eq!(server.get(path).status, 200, "{path}");
    }
    for path in ["/", "/varz", "/ops/natsvarz", "/ops/nats/varz/", "/ops/nats/nothing"] {
        assert_eq!(server.get(path).status, 404, "{path}");
    }
}

fn absolute_and_percent_encoded_request_targets_are_served(target: Target) {
    let server = start(target, "http_base_path: 'ü'");
    for path in ["http://host/%C3%BC/varz", "/%c3%bc/%76arz?x"] {
        assert!(server.get(path).json()["server_id"].is_string(), "{path}");
    }
    assert_eq!(server.get("/%C3%BC%2Fvarz").status, 404);
    assert_eq!(start(target, "http_base_path: '/a%20b'").get("/a%20b/varz").status, 200);
}

/// The Go server redirects these paths, and its Prometheus exporter follows the redirect.
fn path_with_empty_or_dot_segments_is_served(target: Target) {
    let server = start(target, "");
    for path in ["//varz", "/./varz", "/.//varz?x"] {
        assert!(server.get(path).json()["max_payload"].is_u64(), "{path}");
    }
    assert_eq!(server.get("//healthz").status, 200);
    assert_eq!(server.get("/healthz/../connz").status, 404);
}

fn keep_alive_serves_requests_until_connection_close(target: Target) {
    let server = start(target, "");
    let requests = "HEAD /healthz HTTP/1.1\r\nHost: h\r\n\r\n\
                    GET /healthz HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n";
    let first = HttpResponse::exchange(server.dial_monitor(), requests);
    assert!(first.head.contains("Content-Length: 15"), "{first:?}");
    assert!(first.head.contains("Access-Control-Allow-Origin: *"), "{first:?}");
    assert!(first.body.starts_with("HTTP/1.1 200") && first.body.ends_with(r#"{"status":"ok"}"#));
}

fn get_as(server: &Process, path: &str, authorization: &str) -> HttpResponse {
    let request = format!("GET {path} HTTP/1.0\r\nauthorization: {authorization}\r\n\r\n");
    HttpResponse::exchange(server.dial_monitor(), request)
}

fn basic_auth_protects_every_endpoint_except_plain_healthz(target: Target) {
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
        let response = server.get(path);
        assert!(
            response.status == 401 && response.head.contains("WWW-Authenticate: Basic"),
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

fn oversized_or_non_http_request_is_rejected(target: Target) {
    let server = start(target, "");
    for (request, status) in [
        (format!("GET /{}", "a".repeat(40_000)), 431),
        (format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(1 << 20)), 431),
        (format!("GET / HTTP/1.1\r\n{}", "a: b\r\n".repeat(200)), 431),
        ("CONNECT {}\r\nPING\r\n".into(), 400),
        ("\x16\x03\x01\x02\0\x01".into(), 400),
        // The server does not wait for a request body.
        ("POST /healthz HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n".into(), 200),
    ] {
        let response = HttpResponse::exchange(server.dial_monitor(), &request);
        assert_eq!(response.status, status, "{:.40}", request);
    }
}

fn incomplete_request_times_out(target: Target) {
    let server = start(target, "");
    let mut half = server.dial_monitor();
    half.write_all(b"GET /varz HTTP/1.1\r\nHost").unwrap();
    let silent = server.dial_monitor();
    assert_eq!(server.get("/healthz").status, 200);
    assert_eq!([half, silent].map(|stream| HttpResponse::exchange(stream, "").status), [408, 408]);
}

fn port_in_use_or_https_without_certificate_fails_startup(target: Target) {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!("http: '{}'", taken.local_addr().unwrap());
    assert!(target.config(config).expect_startup_failure().contains("port"));
    assert!(
        target
            .config("https_port: -1")
            .expect_startup_failure()
            .contains("TLS cert and key required")
    );
}

async fn embedded_server_reports_monitoring_url_and_releases_port(target: Target) {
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
