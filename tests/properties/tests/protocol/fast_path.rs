//! The fast path for consecutive messages on one subject must behave like the normal path.

use nats_core::config::Options;
use nats_core::testing::TestServer;
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

/// Subjects with lengths near the thresholds at which the fast path changes how it compares or
/// copies, or falls back to the normal path.
fn subject() -> impl Strategy<Value = String> {
    (select(&[1, 9, 10, 11, 40, 55, 56, 57, 70][..]), select(&["a", "b"][..]))
        .prop_map(|(len, last)| format!("s{}{last}", ".".to_owned() + &"x".repeat(len - 1)))
}

fn frames() -> impl Strategy<Value = Vec<String>> {
    let size = select(&[0, 1, 1, 10, 10, 128, 128, 8191, 8192, 9000][..]);
    let reply = select(&["", "", "", "", "", "", " r", " 7"][..]);
    let burst = (subject(), vec((size, reply), 1..8)).prop_map(|(subject, messages)| {
        let frame = |(size, reply)| format!("PUB {subject}{reply} {size}\r\n{:size$}\r\n", "");
        messages.into_iter().map(frame).collect::<Vec<_>>()
    });
    vec(burst, 1..6).prop_map(|bursts| bursts.concat())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn messages_in_one_read_are_delivered_the_same_as_in_separate_reads(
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
            for (sid, (client, target)) in subscriptions.iter().enumerate() {
                server.send(clients[*client], format!("SUB {target} {sid}\r\n").as_bytes());
            }
            reads.iter().for_each(|read| server.send(clients[0], read.as_bytes()));
            // The subscriptions that survive `UNSUB sid 8` reveal each one's delivery count.
            for (sid, (client, _)) in subscriptions.iter().enumerate() {
                server.send(clients[*client], format!("UNSUB {sid} 8\r\n").as_bytes());
            }
            (clients.map(|client| server.receive(client)), server.stats())
        };
        prop_assert!(transcript(&[frames.concat()]) == transcript(&frames));
    }
}
