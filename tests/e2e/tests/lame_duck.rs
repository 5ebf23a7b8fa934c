//! Lame duck mode.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use natsd_e2e::{Client, Options, Process, Signal, Target, block_on, eventually};
use natsd_e2e::{free_port, on_every_runtime, on_every_server};

on_every_server!(
    server_without_clients_exits_at_once,
    existing_clients_get_ldm_info_and_listeners_close,
    clients_are_closed_after_the_grace_period,
    invalid_duration_or_grace_period_fails_startup,
    monitoring_stays_up,
);
on_every_runtime!(
    sigterm_is_ignored_but_sigint_exits,
    server_exits_when_last_client_disconnects,
    embedded_server_spreads_closes_over_duration
);

const LONG_GRACE: &str = "lame_duck_grace_period: '1h', lame_duck_duration: '2h'";

/// A client with protocol 1, which accepts asynchronous INFO updates.
fn async_info_client(server: &Process) -> Client {
    let mut client = server.dial().handshake(r#"{"verbose":false,"protocol":1}"#);
    client.drain();
    client
}

fn server_without_clients_exits_at_once(target: Target) {
    let mut server = target.config(LONG_GRACE).start();
    server.signal(Signal::USR2);
    assert!(server.wait().success());
    assert!(server.log().contains("Entering lame duck mode"));
}

fn existing_clients_get_ldm_info_and_listeners_close(target: Target) {
    let websocket = "websocket { listen: '127.0.0.1:-1', no_tls: true }";
    let server = target.config(format!("{LONG_GRACE}, {websocket}")).start();
    let mut modern = async_info_client(&server);
    let mut old = server.dial().handshake(r#"{"verbose":false,"protocol":0}"#);
    old.subscribe("a 1");
    server.signal(Signal::USR2);
    assert_eq!(modern.info()["ldm"], true);
    for address in [server.address(), server.logged_address("Listening for websocket clients")] {
        eventually("the listener is closed", || TcpStream::connect(address).is_err());
    }
    modern.publish("a", "hi");
    old.expect("MSG a 1 2\r\nhi\r\n");
}

fn clients_are_closed_after_the_grace_period(target: Target) {
    let mut server = target.config("lame_duck_grace_period: '50ms'").start();
    let mut client = async_info_client(&server);
    server.signal(Signal::USR2);
    assert_eq!(client.info()["ldm"], true);
    client.expect_closed();
    assert!(server.wait().success());
    assert!(server.log().contains("Closing existing clients"));
}

fn sigterm_is_ignored_but_sigint_exits(target: Target) {
    let mut server = target.config(LONG_GRACE).start();
    let mut client = async_info_client(&server);
    server.signal(Signal::USR2);
    client.info();
    server.signal(Signal::TERM);
    server.wait_for_log(r#"Trapped "terminated" signal"#);
    server.reload(LONG_GRACE);
    client.barrier();
    server.signal(Signal::INT);
    assert!(server.wait().success());
}

fn monitoring_stays_up(target: Target) {
    let port = free_port();
    let server = target.config(LONG_GRACE).args(["-m", &port.to_string()]).start();
    let mut client = async_info_client(&server);
    server.signal(Signal::USR2);
    client.info();
    eventually("the listener is closed", || TcpStream::connect(server.address()).is_err());

    let mut http = TcpStream::connect(("127.0.0.1", port)).unwrap();
    http.write_all(b"GET /varz HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut status = [0; 12];
    http.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
}

fn invalid_duration_or_grace_period_fails_startup(target: Target) {
    assert!(
        target.config("lame_duck_duration: '29s'").expect_startup_failure().contains("30 seconds")
    );
    assert!(
        target
            .config("lame_duck_grace_period: '2m'")
            .expect_startup_failure()
            .contains("strictly lower")
    );
}

fn server_exits_when_last_client_disconnects(target: Target) {
    let mut server = target.config(LONG_GRACE).start();
    let mut client = async_info_client(&server);
    server.signal(Signal::USR2);
    client.info();
    drop(client);
    assert!(server.wait().success());
}

fn embedded_server_spreads_closes_over_duration(target: Target) {
    let mut options = Options::ephemeral();
    options.lame_duck_grace_period = Duration::from_millis(100);
    options.lame_duck_duration = Duration::from_millis(500);
    let server = target.embed(options);
    let clients = [(); 4].map(|()| Client::connect(server.address()));
    let began = Instant::now();
    let mut closed_after = thread::scope(|threads| {
        let watchers = clients.map(|mut client| {
            threads.spawn(move || {
                while client.frame().is_some() {}
                began.elapsed()
            })
        });
        block_on(server.lame_duck());
        watchers.map(|watcher| watcher.join().unwrap())
    });
    closed_after.sort();
    // A loaded machine can delay a close but never hasten it, so only lower bounds are checked.
    for (elapsed, earliest) in closed_after.into_iter().zip([100, 200, 300, 400]) {
        assert!(elapsed >= Duration::from_millis(earliest), "{closed_after:?}");
    }
}
