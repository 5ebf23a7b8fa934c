//! Servers embedded in another program.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use futures_lite::StreamExt;
use natsd_e2e::{
    Client, Options, Target, block_on, eventually, free_port, on_every_runtime, rust_client,
    while_nothing_spawns,
};

use crate::{PLAIN, in_memory, numbered};

on_every_runtime!(
    embedded_servers_in_one_process_are_isolated,
    in_memory_client_exchanges_messages_with_tcp_client,
    port_is_released_after_shutdown,
    dropping_the_server_closes_its_connections,
    shutdown_completes_with_client_that_never_reads,
    clients_connecting_during_shutdown_are_closed,
);

fn embedded_servers_in_one_process_are_isolated(target: Target) {
    let servers: Vec<_> = (0..20).map(|_| target.embed(Options::ephemeral())).collect();
    let mut clients: Vec<_> = servers.iter().map(|it| Client::connect(it.address())).collect();
    clients.iter_mut().for_each(|client| client.subscribe("same 1"));
    for (number, client) in clients.iter_mut().enumerate() {
        client.publish("same", numbered(number, 2));
        assert_eq!(client.message().payload, numbered(number, 2));
    }
    clients.iter_mut().for_each(Client::barrier);
    let ids: BTreeSet<_> = servers.iter().map(|server| server.info().server_id).collect();
    assert_eq!(ids.len(), servers.len());
}

async fn in_memory_client_exchanges_messages_with_tcp_client(target: Target) {
    let server = target.embed(Options::ephemeral());
    let mut memory_client = in_memory(&server).handshake(PLAIN);
    memory_client.subscribe("in 1");
    let tcp_client = rust_client::connect(server.url()).await;
    let mut replies = tcp_client.subscribe("out").await.unwrap();

    // The payload is larger than the in-memory connection's buffer, in both directions.
    let payload = numbered(7, 1 << 20);
    tcp_client.publish_with_reply("in", "out", payload.clone().into()).await.unwrap();
    let request = memory_client.message();
    memory_client.publish(&request.reply.unwrap(), request.payload);
    assert!(replies.next().await.unwrap().payload == payload);

    drop(memory_client);
    eventually("the in-memory client is gone", || server.stats().connections == 1);
}

fn port_is_released_after_shutdown(target: Target) {
    let mut options = Options::ephemeral();
    options.port = free_port();
    while_nothing_spawns(|| {
        for _ in 0..3 {
            let server = target.embed(options.clone());
            Client::connect(server.address()).barrier();
            block_on(server.shutdown());
        }
    });
}

fn dropping_the_server_closes_its_connections(target: Target) {
    let server = target.embed(Options::ephemeral());
    let (mut tcp_client, mut memory_client) =
        (Client::connect(server.address()), in_memory(&server));
    drop(server);
    tcp_client.expect_closed();
    memory_client.expect_closed();
}

async fn shutdown_completes_with_client_that_never_reads(target: Target) {
    let server = target.embed_config(r#"write_deadline: "1h""#);
    let mut stuck = in_memory(&server).handshake(PLAIN);
    stuck.subscribe("big 1");
    stuck.publish("big", numbered(0, 1 << 20));
    eventually("the message is queued", || server.stats().sent.messages == 1);
    server.shutdown().await;
    assert_eq!(server.stats().connections, 0);
}

fn clients_connecting_during_shutdown_are_closed(target: Target) {
    let server = target.embed(Options::ephemeral());
    let arrived = AtomicUsize::new(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            eventually("clients are arriving", || arrived.load(SeqCst) > 0);
            futures_lite::future::block_on(server.shutdown());
        });
        let arrivals = (0..500).map(|_| in_memory(&server));
        let clients: Vec<_> = arrivals.inspect(|_| _ = arrived.fetch_add(1, SeqCst)).collect();
        clients.into_iter().for_each(|mut client| client.expect_closed());
    });
    in_memory(&server).expect_closed();
}
