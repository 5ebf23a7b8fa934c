//! Many concurrent clients, on a network with delays and faults.

use std::net::SocketAddr;
use std::time::Duration;

use natsd_sim::{Client, Frame, Message, Options, Sim, each_seed};

use crate::{HOUR, MINUTE, first, numbered, numbers, options};

const PUBLISHERS: [&str; 2] = ["feed.a", "feed.b"];
const MESSAGES: usize = 25;

#[test]
fn nothing_is_lost_duplicated_or_reordered_while_other_clients_churn_and_fail() {
    each_seed(busy_server);
}

pub(crate) async fn busy_server(sim: Sim) {
    let node = sim.node();
    let server = node.serve(options(|it| it.write_deadline = HOUR));
    let (address, idle) = (server.address(), server.stats());
    let mut plain_subscriber = subscriber(&sim, address, "feed.> 1").await;
    let mut queue_members = [
        subscriber(&sim, address, "feed.* crew 1").await,
        subscriber(&sim, address, "feed.* crew 1").await,
    ];

    let resubscribers = [(); 2].map(|()| sim.spawn(resubscribe(sim.clone(), address)));
    let failing_clients = [(); 2].map(|()| sim.spawn(fail_connection(sim.clone(), address)));
    let publishers = PUBLISHERS.map(|subject| sim.spawn(publish(sim.clone(), address, subject)));
    random_sleep(&sim).await;
    server.reload(options(|it| it.write_deadline = 2 * HOUR)).unwrap();
    for task in publishers.into_iter().chain(failing_clients) {
        task.await;
    }
    let mut queue_messages =
        [queue_members[0].drain().await, queue_members[1].drain().await].concat();
    for resubscriber in resubscribers {
        queue_messages.extend(resubscriber.await);
    }

    let received = plain_subscriber.drain().await;
    for subject in PUBLISHERS {
        assert_eq!(numbers_on(subject, &received), first(MESSAGES));
        let mut shared = numbers_on(subject, &queue_messages);
        shared.sort_unstable();
        assert_eq!(shared, first(MESSAGES), "the queue group gets each message once");
    }

    drop((plain_subscriber, queue_members));
    sim.sleep(MINUTE).await;
    let stats = server.stats();
    assert_eq!(stats.received.messages, (PUBLISHERS.len() * MESSAGES) as u64);
    assert_eq!((stats.connections, stats.subscriptions), (0, idle.subscriptions));
    assert_eq!(node.open_sockets(), 0);
    sim.within(MINUTE, server.shutdown()).await.expect("no task is left behind");
}

async fn subscriber(sim: &Sim, server: SocketAddr, subscription: &str) -> Client {
    let mut client = Client::connect(&sim.node(), server).await;
    client.subscribe(subscription).await;
    client
}

/// Sleeps for a random time between zero and a few round trips.
async fn random_sleep(sim: &Sim) {
    let mut rng = sim.rng();
    let scale = 1 << rng.u32(..14);
    sim.sleep(Duration::from_micros(rng.u64(..scale))).await;
}

async fn publish(sim: Sim, server: SocketAddr, subject: &str) {
    let mut rng = sim.rng();
    let mut client = Client::connect(&sim.node(), server).await;
    for number in first(MESSAGES) {
        // Large payloads take a different code path in the server than small ones.
        let padding = if rng.u8(..50) == 0 { rng.usize(..20_000) } else { rng.usize(..40) };
        client.publish(subject, &numbered(number, padding)).await;
        if rng.bool() {
            random_sleep(&sim).await;
        }
    }
    assert_eq!(client.drain().await, []);
}

/// Subscribes and unsubscribes while messages flow, and returns those received as a queue member.
async fn resubscribe(sim: Sim, server: SocketAddr) -> Vec<Message> {
    let mut client = Client::connect(&sim.node(), server).await;
    let mut queue_messages = Vec::new();
    for _ in 0..3 {
        client.send("SUB feed.* plain\r\nSUB feed.* crew member\r\n").await;
        random_sleep(&sim).await;
        client.send("UNSUB plain\r\nUNSUB member\r\n").await;
        let (member, plain): (Vec<_>, _) =
            client.drain().await.into_iter().partition(|message| message.sid == "member");
        assert_consecutive(&plain);
        queue_messages.extend(member);
        random_sleep(&sim).await;
        assert_eq!(client.drain().await, [], "nothing follows the PONG behind an UNSUB");
    }
    queue_messages
}

/// Subscribes, and then disconnects mid-message, is reset, or sends a protocol error.
async fn fail_connection(sim: Sim, server: SocketAddr) {
    let node = sim.node();
    let mut client = Client::connect(&node, server).await;
    client.send("SUB feed.> 1\r\n").await;
    random_sleep(&sim).await;
    let expected_error = match sim.rng().u8(..3) {
        0 => return client.send("PUB feed.a 10\r\nhalf").await,
        1 => {
            node.reset_connections();
            None
        }
        _ => {
            client.send("NONSENSE\r\n").await;
            Some(Frame::Error("Unknown Protocol Operation".into()))
        }
    };
    let (received, last) = client.messages().await;
    assert_consecutive(&received);
    // The end of the bad line can reach a closed socket, and the reset then discards the `-ERR`.
    assert!(last == expected_error || last.is_none(), "{last:?}");
}

fn numbers_on(subject: &str, messages: &[Message]) -> Vec<u32> {
    numbers(messages.iter().filter(|message| message.subject == subject))
}

fn assert_consecutive(messages: &[Message]) {
    for numbers in PUBLISHERS.map(|subject| numbers_on(subject, messages)) {
        assert!(numbers.is_sorted_by(|one, next| one + 1 == *next), "{numbers:?}");
    }
}

#[test]
fn shutdown_in_mid_stream_delivers_all_that_was_routed() {
    each_seed(|sim: Sim| async move {
        let node = sim.node();
        let server = node.serve(Options::default());
        let mut client = subscriber(&sim, server.address(), "feed.a 1").await;
        let mut publisher = Client::connect(&sim.node(), server.address()).await;
        let publisher_sim = sim.clone();
        let _publishing = sim.spawn(async move {
            for number in first(4 * MESSAGES) {
                publisher.publish("feed.a", &numbered(number, 10)).await;
                random_sleep(&publisher_sim).await;
            }
        });
        sim.sleep(Duration::from_millis(sim.rng().u64(..100))).await;

        let reading = sim.spawn(async move { client.messages().await });
        sim.within(MINUTE, server.shutdown()).await.expect("shutdown ends");
        assert_eq!(node.open_sockets(), 0);
        let (received, last) = reading.await;
        let routed = server.stats().received.messages as usize;
        assert_eq!((numbers(&received), last), (first(routed), None));
    });
}
