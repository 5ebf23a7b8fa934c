//! Publishers race with subscribes, unsubscribes and closes, on real threads.
//!
//! `STRESS_MESSAGES` sets how many messages each publisher sends.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread::{self, ScopedJoinHandle};
use std::{array, env};

use fastrand::Rng;
use natsd_e2e::{Client, Message, Target, on_every_runtime};

on_every_runtime!(no_message_is_lost_duplicated_or_reordered);

const PUBLISHERS: usize = 3;
const CHURNERS: u64 = 3;

/// For each publisher, a count of its messages.
type Counts = [u32; PUBLISHERS];

struct Race {
    server: SocketAddr,
    messages: u32,
    /// Per publisher, how many messages it has started to send.
    started: [AtomicU32; PUBLISHERS],
    /// Per publisher, how many messages the server has confirmed with a PONG.
    routed: [AtomicU32; PUBLISHERS],
    /// Whether every publisher has finished or panicked.
    finished: AtomicBool,
}

fn no_message_is_lost_duplicated_or_reordered(target: Target) {
    let server = target.start();
    let messages = env::var("STRESS_MESSAGES").map_or(5_000, |count| count.parse().unwrap());
    let race = &Race {
        server: server.address(),
        messages,
        started: Default::default(),
        routed: Default::default(),
        finished: AtomicBool::new(false),
    };
    let subscribed = ["race.> 1", "race.* crew 1", "race.* crew 1"].map(|subscription| {
        let mut client = server.client();
        client.subscribe(subscription);
        client
    });

    let (steady, mut queue_messages) = thread::scope(|scope| {
        let publishers: [_; PUBLISHERS] =
            array::from_fn(|id| scope.spawn(move || race.publish(id)));
        let [steady, first, second] = subscribed.map(|client| scope.spawn(|| race.receive(client)));
        let churners: Vec<_> =
            (0..CHURNERS).map(|seed| scope.spawn(move || race.churn(seed))).collect();
        let published = publishers.map(|publisher| publisher.join().is_ok());
        race.finished.store(true, SeqCst);
        assert_eq!(published, [true; PUBLISHERS]);
        let members = [first, second].into_iter().chain(churners);
        (join(steady), members.flat_map(join).collect::<Vec<_>>())
    });

    assert_consecutive(&steady, [0; PUBLISHERS], [messages; PUBLISHERS]);
    // The queue group as a whole received each message once, although members joined and left.
    queue_messages.sort_unstable();
    assert_consecutive(&queue_messages, [0; PUBLISHERS], [messages; PUBLISHERS]);
}

impl Race {
    fn publish(&self, id: usize) {
        let mut client = Client::connect(self.server);
        let mut rng = Rng::with_seed(id as u64);
        let mut sent = 0;
        while sent < self.messages {
            let end = self.messages.min(sent + rng.u32(1..40));
            self.started[id].store(end, SeqCst);
            for number in sent..end {
                // Large payloads take a different code path in the server than small ones.
                let size = if rng.u8(..100) == 0 { 20_000 } else { rng.usize(..100) };
                client.publish(&format!("race.{id} {number}"), b"x".repeat(size));
            }
            client.barrier();
            self.routed[id].store(end, SeqCst);
            sent = end;
        }
    }

    /// Receives messages until the publishers have finished.
    fn receive(&self, mut client: Client) -> Vec<MessageId> {
        let mut ids = Vec::new();
        loop {
            let finished = self.is_finished();
            ids.extend(drain(&mut client).into_values().flatten());
            if finished {
                return ids;
            }
        }
    }

    /// Subscribes, unsubscribes and reconnects until the publishers have finished. Returns the
    /// messages received as a queue member.
    fn churn(&self, seed: u64) -> Vec<MessageId> {
        let mut rng = Rng::with_seed(seed);
        let mut client = Client::connect(self.server);
        let mut queue_messages = Vec::new();
        while !self.is_finished() {
            queue_messages.extend(self.subscribe_briefly(&mut client, rng.usize(1..30)));
            if rng.bool() {
                // Disconnect with messages still in flight to this client.
                client.send("SUB race.> 1\r\nSUB race.0 2\r\nUNSUB 2 5\r\n");
                client = Client::connect(self.server);
            }
        }
        queue_messages
    }

    /// Briefly holds a plain, an auto-unsubscribing and a queue subscription. Checks the first two,
    /// and returns the queue subscription's messages.
    fn subscribe_briefly(&self, client: &mut Client, max: usize) -> Vec<MessageId> {
        client.send(format!(
            "SUB race.* plain\r\nSUB race.* crew member\r\nSUB race.> counted\r\nUNSUB counted {max}\r\n"
        ));
        let mut got = drain(client);
        let early = got.get("counted").map_or(0, Vec::len);
        let from = counts(&self.started);
        let mut read_more = |client: &mut Client| {
            for (sid, ids) in drain(client) {
                got.entry(sid).or_default().extend(ids);
            }
        };
        (0..max / 4).for_each(|_| read_more(client));
        let to = counts(&self.routed);
        client.send("UNSUB plain\r\nUNSUB member\r\nUNSUB counted\r\n");
        read_more(client);
        // No message may arrive after the PONG that follows an UNSUB.
        client.barrier();

        let mut take = |sid| got.remove(sid).unwrap_or_default();
        assert_consecutive(&take("plain"), from, to);
        let certain: u32 = from.iter().zip(to).map(|(from, to)| to.saturating_sub(*from)).sum();
        let counted = take("counted").len();
        // Extra messages can arrive between the SUB and its `UNSUB max`, but not after the PONG
        // that follows both.
        assert!(
            (max.min(certain as usize)..=max.max(early)).contains(&counted),
            "{counted} of {max}"
        );
        take("member")
    }

    fn is_finished(&self) -> bool {
        self.finished.load(SeqCst)
    }
}

/// Identifies a message by its publisher and number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct MessageId {
    publisher: usize,
    number: u32,
}

/// The messages received so far, by sid.
fn drain(client: &mut Client) -> BTreeMap<String, Vec<MessageId>> {
    let mut by_sid = BTreeMap::<_, Vec<_>>::new();
    for frame in client.drain() {
        let Message { subject, sid, reply, .. } = Message::parse(&frame).unwrap();
        let publisher = subject.trim_start_matches("race.").parse().unwrap();
        by_sid
            .entry(sid)
            .or_default()
            .push(MessageId { publisher, number: reply.unwrap().parse().unwrap() });
    }
    by_sid
}

/// Asserts that each publisher's messages are consecutive, and include all of `from..to`.
#[track_caller]
fn assert_consecutive(ids: &[MessageId], from: Counts, to: Counts) {
    for publisher in 0..PUBLISHERS {
        let own = ids.iter().filter(|id| id.publisher == publisher);
        let numbers: Vec<_> = own.map(|id| id.number).collect();
        assert_eq!(numbers.windows(2).find(|pair| pair[1] != pair[0] + 1), None);
        let (from, to) = (from[publisher], to[publisher]);
        let covered = from >= to || (numbers.contains(&from) && numbers.contains(&(to - 1)));
        assert!(covered, "{from}..{to} are due, got {:?}..={:?}", numbers.first(), numbers.last());
    }
}

fn counts(counters: &[AtomicU32; PUBLISHERS]) -> Counts {
    counters.each_ref().map(|counter| counter.load(SeqCst))
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap()
}
