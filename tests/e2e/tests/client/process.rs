//! The server as a process: restarts, default addresses, signals and descriptor limits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener};

use futures_lite::StreamExt;
use natsd_e2e::{
    Client, Signal, Target, eventually, on_every_runtime, on_every_server, rust_client,
};

use crate::numbered;

on_every_server!(official_client_resubscribes_after_restart, default_host_accepts_ipv4_and_ipv6);
on_every_runtime!(shutdown_flushes_queued_messages);
#[cfg(target_os = "linux")]
on_every_runtime!(descriptor_exhaustion_does_not_affect_open_connections);

async fn official_client_resubscribes_after_restart(target: Target) {
    let mut server = target.start();
    let client = rust_client::connect(server.url()).await;
    let mut requests = client.subscribe("help").await.unwrap();
    server.restart();

    let mut requester = server.client();
    tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            client.publish(request.reply.unwrap(), "here".into()).await.unwrap();
        }
    });
    eventually("the responder is back", || requester.request("help", "").text() == "here");
}

fn default_host_accepts_ipv4_and_ipv6(target: Target) {
    let server = target.launch().without_default_address().args(["-p", "-1"]).start();
    let listener = server.logged_address("Listening for client connections");
    assert_eq!(listener.ip(), Ipv4Addr::UNSPECIFIED);
    let loopbacks: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    // Not every machine has IPv6.
    for ip in loopbacks.into_iter().filter(|ip| TcpListener::bind((*ip, 0)).is_ok()) {
        assert_eq!(Client::dial((ip, listener.port()).into()).info()["client_ip"], ip.to_string());
    }
}

fn shutdown_flushes_queued_messages(target: Target) {
    // The total is far more than the socket buffers hold.
    const COUNT: usize = 32;
    const SIZE: usize = 1 << 20;
    let mut server = target.config(r#"write_deadline: "1h""#).start();
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.subscribe("queued 1");
    (0..COUNT).for_each(|number| publisher.publish("queued", numbered(number, SIZE)));
    publisher.barrier();

    server.signal(Signal::INT);
    publisher.expect_closed();
    for number in 0..COUNT {
        assert!(subscriber.message().payload == numbered(number, SIZE));
    }
    subscriber.expect_closed();
    assert!(server.wait().success());
}

#[cfg(target_os = "linux")]
fn descriptor_exhaustion_does_not_affect_open_connections(target: Target) {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    const LIMIT: u64 = 48;
    let server = target.start();
    let mut early = server.client();
    let limit = Rlimit { current: Some(LIMIT), maximum: Some(LIMIT) };
    prlimit(Pid::from_raw(server.pid().cast_signed()), Resource::Nofile, limit).unwrap();

    let idle_clients: Vec<_> = (0..LIMIT).map(|_| server.dial()).collect();
    let waiting = server.dial();
    server.wait_for_log("Too many open files");
    early.subscribe("still 1");
    early.publish("still", "here");
    assert_eq!(early.message().text(), "here");

    drop(idle_clients);
    waiting.handshake(crate::PLAIN).barrier();
}
