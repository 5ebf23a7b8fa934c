//! Local connections: the Unix socket and in-memory clients.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use futures_lite::io::BlockOn;
use natsd_e2e::pki::{Authority, Identity, cert_params, localhost, tls_connect};
use natsd_e2e::{Client, Process, Target, WAIT_TIMEOUT, on_every_runtime};

use crate::{
    QUIET, assert_closed_without_data, assert_round_trips, connect_after_info, proxy, tls,
};

on_every_runtime!(
    socket_serves_clients_and_is_removed_at_exit,
    stale_socket_file_is_replaced_on_restart,
    socket_path_in_use_fails_startup_and_is_not_removed,
    unix_client_needs_no_tls,
    unix_client_needs_certificate_when_verify_is_set,
    proxy_header_works_on_unix_socket,
    in_memory_client_needs_no_tls,
);

const SOCKET: &str = "unix_socket: nats.sock";

fn dial(server: &Process) -> Client<UnixStream> {
    let stream = UnixStream::connect(server.path("nats.sock")).unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    Client::from_stream(stream)
}

fn socket_serves_clients_and_is_removed_at_exit(target: Target) {
    let mut server = target.config(format!("{SOCKET}, unix_socket_mode: '640'")).start();
    let path = server.path("nats.sock");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    let mut client = dial(&server).handshake(QUIET);
    assert_round_trips(&mut client);
    server.client().publish("echo", "by TCP");
    assert_eq!(client.message().text(), "by TCP");
    server.stop();
    assert!(!path.exists());
}

fn stale_socket_file_is_replaced_on_restart(target: Target) {
    let mut server = target.config(SOCKET).start();
    server.restart();
    dial(&server).log_in(QUIET);
}

fn socket_path_in_use_fails_startup_and_is_not_removed(target: Target) {
    let first = target.config(SOCKET).file("notes", "mine").start();
    for name in ["nats.sock", "notes"] {
        let log =
            target.config(format!("unix_socket: {:?}", first.path(name))).expect_startup_failure();
        assert!(log.contains("unix_socket: cannot listen on"), "{log}");
    }
    assert_eq!(fs::read(first.path("notes")).unwrap(), b"mine");
    dial(&first).log_in(QUIET);
}

fn unix_client_needs_no_tls(target: Target) {
    for keys in ["", "handshake_first: true"] {
        let (server, _) = tls::start(target, keys, SOCKET);
        assert_eq!(dial(&server).log_in(QUIET)["tls_available"], true);
    }
}

fn unix_client_needs_certificate_when_verify_is_set(target: Target) {
    let (server, authority) = tls::start(target, "verify: true", SOCKET);
    let [mut plain, mut certified] = [(); 2].map(|()| dial(&server));
    assert_eq!(plain.info()["tls_required"], true);
    plain.send("CONNECT {}\r\nPING\r\n");
    assert_closed_without_data(plain.into_stream());
    certified.info();
    let config = authority.client(Some(&authority.issue(&cert_params("client", &[]))));
    connect_after_info(tls_connect(certified.into_stream(), config, "localhost").unwrap());
}

fn proxy_header_works_on_unix_socket(target: Target) {
    let server = target.config(format!("{SOCKET}, proxy_protocol: true")).start();
    assert_eq!(proxy::client_ip(dial(&server), proxy::V1), "192.0.2.7");
}

fn in_memory_client_needs_no_tls(target: Target) {
    let Identity { cert, key } = Authority::default().issue(&localhost());
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, cert + &key).unwrap();
    let path = file.path();
    let server = target.embed_config(&format!("tls {{ cert_file: {path:?}, key_file: {path:?} }}"));
    let info = Client::from_stream(BlockOn::new(server.connect_in_memory())).log_in(QUIET);
    assert_eq!((&info["tls_available"], info.get("tls_required")), (&true.into(), None));
}
