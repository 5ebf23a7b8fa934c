//! Many messages in a row on one subject take a short cut, which must not show.

use nats_core::config::Options;
use nats_core::testing::TestServer;
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

/// Around the lengths at which the short cut compares, copies or gives up in another way.
fn subject() -> impl Strategy<Value = String> {
    (select(&[1, 9, 10, 11, 40, 55, 56, 57, 70][..]), select(&["a", "b"][..]))
        .prop_map(|(len, last)| format!("s{}{last}", ".".to_owned() + &"x".repeat(len - 1)))
}

fn frames() -> impl Strategy<Value = Vec<String>> {
    let size = select(&[0, 1, 1, 10, 10, 128, 128, 8191, 8192, 9000][..]);
    let reply = select(&["", "", "", "", "", "", " r", " 7"][..]);
    let streak = (subject(), vec((size, reply), 1..8)).prop_map(|(subject, messages)| {
        let frame = |(size, reply)| format!("PUB {subject}{reply} {size}\r\n{:size$}\r\n", "");
        messages.into_iter().map(frame).collect::<Vec<_>>()
    });
    vec(streak, 1..6).prop_map(|streaks| streaks.concat())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn messages_in_one_read_are_delivered_as_they_are_one_by_one(
        subscriptions in vec((0..3usize, select(&["s.*", "s.* q", "s.* q", "> q", "s.> other"][..])), 0..5),
        echo in any::<bool>(),
        max_payload in select(&[128usize, 1 << 20][..]),
        frames in frames(),
    ) {
        let transcript = |reads: &[String]| {
            let mut options = Options::default();
            options.max_payload = max_payload;
            let mut server = TestServer::new(options).unwrap();
            let clients = [(); 3].map(|()| server.connect());
            for client in clients {
                server.send(client, format!("CONNECT {{\"verbose\":false,\"echo\":{echo}}}\r\n").as_bytes());
            }
            for (sid, (client, what)) in subscriptions.iter().enumerate() {
                server.send(clients[*client], format!("SUB {what} {sid}\r\n").as_bytes());
            }
            reads.iter().for_each(|read| server.send(clients[0], read.as_bytes()));
            // What is left afterwards shows how many deliveries each subscription has counted.
            for (sid, (client, _)) in subscriptions.iter().enumerate() {
                server.send(clients[*client], format!("UNSUB {sid} 8\r\n").as_bytes());
            }
            (clients.map(|client| server.receive(client)), server.stats())
        };
        prop_assert!(transcript(&[frames.concat()]) == transcript(&frames));
    }
}
