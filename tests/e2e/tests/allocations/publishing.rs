//! Publishing in steady state allocates nothing per message, from socket to socket.

use std::sync::atomic::Ordering::SeqCst;

use natsd_e2e::{Client, Options, Target};

use crate::{SERVER_ALLOCATIONS, lock_tests};

const MESSAGES_PER_ROUND: usize = 500;
const ROUNDS: usize = 10;

/// The allocations allowed per connection and round. smol's reactor allocates whenever it wakes a
/// task.
const WAKE_UP_ALLOWANCE: usize = 10;

struct Workload {
    name: &'static str,
    /// The `SUB` arguments of each subscriber.
    subscriptions: &'static [&'static str],
    /// Builds the nth message.
    message: fn(usize) -> String,
    copies: usize,
}

const PLAIN: Workload = Workload {
    name: "1 to 1",
    subscriptions: &["feed.a 1"],
    message: |_| "PUB feed.a 5\r\nhello\r\n".into(),
    copies: 1,
};

const WORKLOADS: [Workload; 6] = [
    PLAIN,
    Workload { name: "no subscriber", subscriptions: &[], copies: 0, ..PLAIN },
    Workload { name: "1 to 10", subscriptions: &["feed.a 1"; 10], copies: 10, ..PLAIN },
    Workload { name: "queue group", subscriptions: &["feed.a crew 1"; 8], ..PLAIN },
    Workload {
        name: "a new subject and reply each time",
        subscriptions: &["feed.* 1", "*.> 1"],
        message: |nth| format!("PUB feed.{nth} inbox.{nth} 5\r\nhello\r\n"),
        copies: 2,
    },
    Workload {
        name: "headers",
        message: |_| "HPUB feed.a 12 17\r\nNATS/1.0\r\n\r\nhello\r\n".into(),
        ..PLAIN
    },
];

#[test]
fn steady_publishing_allocates_nothing_per_message() {
    let _guard = lock_tests();
    for target in [Target::Tokio, Target::Smol, Target::AsyncStd] {
        for workload in WORKLOADS {
            let count = allocations(target, &workload);
            let (name, messages) = (workload.name, ROUNDS * MESSAGES_PER_ROUND);
            println!("{target:?}, {name}: {count} allocations for {messages} messages");
            assert!(count <= ROUNDS * (1 + workload.subscriptions.len()) * WAKE_UP_ALLOWANCE);
        }
    }
}

fn allocations(target: Target, workload: &Workload) -> usize {
    let before_connecting = SERVER_ALLOCATIONS.load(SeqCst);
    let server = target.embed(Options::ephemeral());
    let mut publisher = Client::connect(server.address());
    let mut subscribers = Vec::new();
    for subscription in workload.subscriptions {
        subscribers.push_mut(Client::connect(server.address())).subscribe(subscription);
    }
    let input: String = (0..MESSAGES_PER_ROUND).map(workload.message).collect();
    let mut publish = || {
        for _ in 0..ROUNDS {
            publisher.send(&input);
            publisher.barrier();
            let delivered: usize = subscribers.iter_mut().map(|it| it.drain().len()).sum();
            assert_eq!(delivered, workload.copies * MESSAGES_PER_ROUND);
        }
        SERVER_ALLOCATIONS.load(SeqCst)
    };
    let warm = publish();
    assert!(warm > before_connecting, "the allocator does not see the server");
    // Each server thread fills its own buffer pool, so use the lowest count of a few runs.
    let counts = [warm, publish(), publish(), publish()];
    counts.windows(2).map(|pair| pair[1] - pair[0]).min().unwrap()
}
