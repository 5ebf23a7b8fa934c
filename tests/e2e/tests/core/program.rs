//! The server as a process.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener};

use futures_lite::StreamExt;
use natsd_e2e::{Client, Signal, Target, eventually, official, on_every_runtime, on_every_server};

use crate::numbered;

on_every_server!(a_real_client_subscribes_again_after_a_restart, default_host_takes_ipv4_and_ipv6);
on_every_runtime!(shutdown_delivers_what_is_queued);
#[cfg(target_os = "linux")]
on_every_runtime!(running_out_of_descriptors_hurts_nobody_who_is_connected);

async fn a_real_client_subscribes_again_after_a_restart(target: Target) {
    let mut server = target.start();
    let client = official::connect(server.url()).await;
    let mut requests = client.subscribe("help").await.unwrap();
    server.restart();

    let mut asker = server.client();
    tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            client.publish(request.reply.unwrap(), "here".into()).await.unwrap();
        }
    });
    eventually("the responder is back", || asker.request("help", "").text() == "here");
}

fn default_host_takes_ipv4_and_ipv6(target: Target) {
    let server = target.launch().own_address().args(["-p", "-1"]).start();
    let listener = server.logged_address("Listening for client connections");
    assert_eq!(listener.ip(), Ipv4Addr::UNSPECIFIED);
    let loopbacks: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    // Not every machine has IPv6.
    for ip in loopbacks.into_iter().filter(|ip| TcpListener::bind((*ip, 0)).is_ok()) {
        assert_eq!(Client::dial((ip, listener.port()).into()).info()["client_ip"], ip.to_string());
    }
}

fn shutdown_delivers_what_is_queued(target: Target) {
    // Far more than the sockets hold.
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
fn running_out_of_descriptors_hurts_nobody_who_is_connected(target: Target) {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    const LIMIT: u64 = 48;
    let server = target.start();
    let mut early = server.client();
    let limit = Rlimit { current: Some(LIMIT), maximum: Some(LIMIT) };
    prlimit(Pid::from_raw(server.pid().cast_signed()), Resource::Nofile, limit).unwrap();

    let crowd: Vec<_> = (0..LIMIT).map(|_| server.dial()).collect();
    let waiting = server.dial();
    server.wait_for_log("Too many open files");
    early.subscribe("still 1");
    early.publish("still", "here");
    assert_eq!(early.message().text(), "here");

    drop(crowd);
    waiting.handshake(crate::PLAIN).barrier();
}
