//! Taking a server out of service gently.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use natsd_e2e::{Client, Options, Process, Signal, Target, block_on, eventually};
use natsd_e2e::{free_port, on_every_runtime, on_every_server};

on_every_server!(
    server_without_clients_exits_at_once,
    clients_are_told_and_served_while_new_ones_are_refused,
    clients_are_closed_after_the_grace_period,
    impossible_timing_is_refused,
    monitoring_stays_up,
);
on_every_runtime!(
    terminate_is_ignored_but_interrupt_is_not,
    server_exits_when_the_last_client_has_left,
    embedded_server_spreads_its_closes
);

const LONG_GRACE: &str = "lame_duck_grace_period: '1h', lame_duck_duration: '2h'";

/// A client that takes INFO unasked.
fn modern_client(server: &Process) -> Client {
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

fn clients_are_told_and_served_while_new_ones_are_refused(target: Target) {
    let websocket = "websocket { listen: '127.0.0.1:-1', no_tls: true }";
    let server = target.config(format!("{LONG_GRACE}, {websocket}")).start();
    let mut modern = modern_client(&server);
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
    let mut client = modern_client(&server);
    server.signal(Signal::USR2);
    assert_eq!(client.info()["ldm"], true);
    client.expect_closed();
    assert!(server.wait().success());
    assert!(server.log().contains("Closing existing clients"));
}

fn terminate_is_ignored_but_interrupt_is_not(target: Target) {
    let mut server = target.config(LONG_GRACE).start();
    let mut client = modern_client(&server);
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
    let mut client = modern_client(&server);
    server.signal(Signal::USR2);
    client.info();
    eventually("the listener is closed", || TcpStream::connect(server.address()).is_err());

    let mut http = TcpStream::connect(("127.0.0.1", port)).unwrap();
    http.write_all(b"GET /varz HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut status = [0; 12];
    http.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
}

fn impossible_timing_is_refused(target: Target) {
    assert!(target.config("lame_duck_duration: '29s'").refused().contains("30 seconds"));
    assert!(target.config("lame_duck_grace_period: '2m'").refused().contains("strictly lower"));
}

fn server_exits_when_the_last_client_has_left(target: Target) {
    let mut server = target.config(LONG_GRACE).start();
    let mut client = modern_client(&server);
    server.signal(Signal::USR2);
    client.info();
    drop(client);
    assert!(server.wait().success());
}

fn embedded_server_spreads_its_closes(target: Target) {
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
    // A loaded machine makes them later, but never earlier.
    for (elapsed, earliest) in closed_after.into_iter().zip([100, 200, 300, 400]) {
        assert!(elapsed >= Duration::from_millis(earliest), "{closed_after:?}");
    }
}
