//! `Server` as an event loop calls it.

use std::iter;
use std::net::SocketAddr;

use nats_core::config::Store;
use nats_core::disk::MemoryDisk;
use nats_core::{CloseReason, ConnectionId, Server, Time};

use crate::client::{CONNECT, STREAM, messages, request, streams_that_feed_each_other};
use crate::{SYSTEM, options};

const NOW: Time = Time::UNIX_EPOCH;

fn connect(server: &mut Server) -> ConnectionId {
    let client = server.accept(None, NOW);
    server.handle_input(client, CONNECT.as_bytes(), NOW);
    client
}

fn run(server: &mut Server, disk: &MemoryDisk) {
    loop {
        if let Some(job) = server.poll_disk_job() {
            server.handle_disk_outcome(job.run(disk), NOW);
        } else if server.poll_timeout().is_some_and(|due| due <= NOW) {
            server.handle_timeout(NOW);
        } else {
            return;
        }
    }
}

fn with_stream(config: &str, disk: &MemoryDisk) -> (Server, ConnectionId) {
    let mut server = Server::with_disk(options(config), [0; 32], disk, NOW).unwrap();
    let client = connect(&mut server);
    server.handle_input(client, &request("$JS.API.STREAM.CREATE.S", STREAM), NOW);
    run(&mut server, disk);
    server.take_output(client, NOW);
    (server, client)
}

#[test]
fn jetstream_without_a_disk_needs_no_jobs_and_refuses_a_store_dir() {
    let mut server = Server::new(options("jetstream: enabled"), [0; 32], NOW).unwrap();
    let client = connect(&mut server);
    let input = request("$JS.API.STREAM.CREATE.S", STREAM);
    server.handle_input(client, &input, NOW);
    server.handle_input(client, &request("s.a", "x"), NOW);
    assert!(messages(&server.take_output(client, NOW))[1].payload.contains(r#""seq":1"#));
    assert!(server.poll_disk_job().is_none());

    let mut in_memory = options("jetstream: enabled");
    in_memory.jetstream.store = Store::Memory { capacity: 100 << 20 };
    assert!(Server::with_disk(in_memory.clone(), [0; 32], &MemoryDisk::new(1 << 30), NOW).is_err());
    let mut server = Server::new(in_memory, [0; 32], NOW).unwrap();
    let client = connect(&mut server);
    server.handle_input(
        client,
        &request("$JS.API.STREAM.CREATE.S", r#"{"name":"S","max_bytes":90000000}"#),
        NOW,
    );
    assert!(messages(&server.take_output(client, NOW))[0].payload.contains("insufficient storage"));

    let error = Server::new(options("jetstream { store_dir: d }"), [0; 32], NOW).unwrap_err();
    assert!(error.to_string().starts_with("jetstream.store_dir: "), "{error}");
}

#[test]
fn publisher_is_paused_while_the_disk_is_behind_and_no_other_client_is() {
    let disk = &MemoryDisk::new(1 << 30);
    let (mut server, publisher) = with_stream("jetstream: enabled", disk);
    let (other, input) = (connect(&mut server), request("s.a", &"x".repeat(100_000)));
    let sent = (1..=1000).find(|_| {
        server.handle_input(publisher, &input, NOW);
        !server.wants_input(publisher)
    });
    assert!(server.wants_input(other));
    run(&mut server, disk);
    assert!(server.wants_input(publisher));
    assert_eq!(Some(messages(&server.take_output(publisher, NOW)).len()), sent);
}

#[test]
fn backlog_of_system_requests_pauses_their_publisher() {
    let disk = &MemoryDisk::new(1 << 30);
    let (mut server, client) = with_stream(&format!("jetstream: enabled\n{SYSTEM}"), disk);
    server.handle_input(client, &request("s.a", "x"), NOW);
    let system = server.accept(None, NOW);
    server.handle_input(system, b"CONNECT {\"user\":\"sys\",\"pass\":\"sys\"}\r\n", NOW);
    server.handle_input(system, &request("$SYS.REQ.SERVER.PING.JSZ", ""), NOW);
    let input = request("$SYS.REQ.SERVER.PING.IDZ", &" ".repeat(500_000));
    (0..10).for_each(|_| server.handle_input(system, &input, NOW));
    assert!(!server.wants_input(system) && server.wants_input(client));
    run(&mut server, disk);
    assert!(server.wants_input(system));
}

#[test]
fn shutdown_answers_what_has_arrived_and_the_next_server_has_it() {
    let disk = &MemoryDisk::new(1 << 30);
    let (mut server, client) = with_stream("jetstream: enabled", disk);
    server.handle_input(client, &request("s.a", "x"), NOW);
    server.shutdown(NOW);
    run(&mut server, disk);
    assert!(!server.has_stopped());
    assert!(messages(&server.take_output(client, NOW))[0].payload.contains(r#""seq":1"#));
    assert!(server.has_stopped());

    let (mut server, client) = with_stream("jetstream: enabled", disk);
    server.handle_input(client, &request("s.a", "y"), NOW);
    run(&mut server, disk);
    assert!(messages(&server.take_output(client, NOW))[0].payload.contains(r#""seq":2"#));
}

#[test]
fn streams_that_feed_each_other_do_not_hold_up_a_call() {
    let mut server = Server::new(options("jetstream: enabled"), [0; 32], NOW).unwrap();
    let client = connect(&mut server);
    server.handle_input(client, &streams_that_feed_each_other(), NOW);
    server.handle_input(client, b"PUB a 1\r\nx\r\n", NOW);
    assert_eq!(server.poll_timeout(), Some(NOW));
}

#[test]
fn leaf_sends_no_credentials_to_a_hub_that_requires_tls() {
    let config = "leafnodes { remotes: [{ url: 'nats://ann:secret@hub:7422' }] }";
    let mut server = Server::new(options(config), [0; 32], NOW).unwrap();
    let [dial] = iter::from_fn(|| server.poll_dial()).collect::<Vec<_>>().try_into().unwrap();
    assert_eq!((dial.host(), dial.port()), ("hub", 7422));
    let link = server.handle_dialled(dial, SocketAddr::from(([127, 0, 0, 1], 7422)), NOW);
    let info = r#"{"server_id":"N","client_id":1,"leafnode_urls":[],"tls_required":true}"#;
    server.handle_input(link, format!("INFO {info}\r\n").as_bytes(), NOW);
    assert_eq!((server.take_output(link, NOW), server.is_open(link)), (vec![], false));
    let reasons: Vec<_> =
        server.closed_connections().iter().map(|it| it.closed.unwrap().1).collect();
    assert_eq!(reasons, [CloseReason::TlsHandshakeFailure]);
}

#[test]
fn link_that_the_options_have_no_port_for_is_closed() {
    let mut server = Server::new(options(""), [0; 32], NOW).unwrap();
    for accept in [Server::accept_route, Server::accept_leaf] {
        let link = accept(&mut server, SocketAddr::from(([127, 0, 0, 1], 1)), NOW);
        server.handle_input(link, b"CONNECT {}\r\nINFO {\"server_id\":\"N\"}\r\n", NOW);
        assert_eq!((server.take_output(link, NOW), server.is_open(link)), (vec![], false));
    }
}

#[test]
fn slow_consumer_leaves_its_queue_group_within_one_input() {
    let mut server =
        Server::new(options("max_pending: 20000, max_payload: 1000"), [0; 32], NOW).unwrap();
    let [slow, healthy, publisher] = [(); 3].map(|()| connect(&mut server));
    server.handle_input(slow, b"SUB q g 1\r\nSUB big 2\r\n", NOW);
    server.handle_input(healthy, b"SUB q g 1\r\n", NOW);
    let input =
        [request("big", &"x".repeat(900)).repeat(100), request("q", "x").repeat(100)].concat();
    server.handle_input(publisher, &input, NOW);
    assert_eq!(messages(&server.take_output(healthy, NOW)).len(), 100);
}
