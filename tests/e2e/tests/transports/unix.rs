//! The Unix socket, and the other way in that never leaves the machine.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use futures_lite::io::BlockOn;
use natsd_e2e::pki::{Authority, Identity, localhost, named, secure};
use natsd_e2e::{Client, PATIENCE, Process, Target, on_every_runtime};

use crate::{QUIET, assert_carries_messages, assert_hangs_up, connect_after_info, proxy, tls};

on_every_runtime!(
    socket_serves_clients_and_is_removed_at_exit,
    socket_of_a_killed_server_is_replaced,
    path_that_is_in_use_is_left_alone,
    local_client_needs_no_tls,
    local_client_needs_a_certificate_if_others_do,
    proxy_may_name_the_client,
    client_in_memory_needs_no_tls,
);

const SOCKET: &str = "unix_socket: nats.sock";

fn dial(server: &Process) -> Client<UnixStream> {
    let stream = UnixStream::connect(server.path("nats.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    Client::over(stream)
}

fn socket_serves_clients_and_is_removed_at_exit(target: Target) {
    let mut server = target.config(format!("{SOCKET}, unix_socket_mode: '640'")).start();
    let path = server.path("nats.sock");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    let mut client = dial(&server).handshake(QUIET);
    assert_carries_messages(&mut client);
    server.client().publish("echo", "by TCP");
    assert_eq!(client.message().text(), "by TCP");
    server.stop();
    assert!(!path.exists());
}

fn socket_of_a_killed_server_is_replaced(target: Target) {
    let mut server = target.config(SOCKET).start();
    server.restart();
    dial(&server).log_in(QUIET);
}

fn path_that_is_in_use_is_left_alone(target: Target) {
    let first = target.config(SOCKET).file("notes", "mine").start();
    for name in ["nats.sock", "notes"] {
        let log = target.config(format!("unix_socket: {:?}", first.path(name))).refused();
        assert!(log.contains("unix_socket: cannot listen on"), "{log}");
    }
    assert_eq!(fs::read(first.path("notes")).unwrap(), b"mine");
    dial(&first).log_in(QUIET);
}

fn local_client_needs_no_tls(target: Target) {
    for keys in ["", "handshake_first: true"] {
        let (server, _) = tls::start(target, keys, SOCKET);
        assert_eq!(dial(&server).log_in(QUIET)["tls_available"], true);
    }
}

fn local_client_needs_a_certificate_if_others_do(target: Target) {
    let (server, authority) = tls::start(target, "verify: true", SOCKET);
    let [mut plain, mut certified] = [(); 2].map(|()| dial(&server));
    assert_eq!(plain.info()["tls_required"], true);
    plain.send("CONNECT {}\r\nPING\r\n");
    assert_hangs_up(plain.into_stream());
    certified.info();
    let config = authority.client(Some(&authority.issue(&named("client", &[]))));
    connect_after_info(secure(certified.into_stream(), config, "localhost").unwrap());
}

fn proxy_may_name_the_client(target: Target) {
    let server = target.config(format!("{SOCKET}, proxy_protocol: true")).start();
    assert_eq!(proxy::client_ip(dial(&server), proxy::V1), "192.0.2.7");
}

fn client_in_memory_needs_no_tls(target: Target) {
    let Identity { cert, key } = Authority::default().issue(&localhost());
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, cert + &key).unwrap();
    let path = file.path();
    let server = target.embed_config(&format!("tls {{ cert_file: {path:?}, key_file: {path:?} }}"));
    let info = Client::over(BlockOn::new(server.connect_in_memory())).log_in(QUIET);
    assert_eq!((&info["tls_available"], info.get("tls_required")), (&true.into(), None));
}
