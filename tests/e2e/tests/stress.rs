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

on_every_runtime!(nothing_is_lost_doubled_or_reordered);

const PUBLISHERS: usize = 3;
const CHURNERS: u64 = 3;

/// For each publisher, a count of its messages.
type Counts = [u32; PUBLISHERS];

struct Race {
    server: SocketAddr,
    messages: u32,
    /// Messages that a publisher has begun to send.
    offered: [AtomicU32; PUBLISHERS],
    /// Messages that the server has vouched for with a PONG.
    routed: [AtomicU32; PUBLISHERS],
    /// Whether every publisher has ended, well or not.
    over: AtomicBool,
}

fn nothing_is_lost_doubled_or_reordered(target: Target) {
    let server = target.start();
    let messages = env::var("STRESS_MESSAGES").map_or(5_000, |count| count.parse().unwrap());
    let race = &Race {
        server: server.address(),
        messages,
        offered: Default::default(),
        routed: Default::default(),
        over: AtomicBool::new(false),
    };
    let subscribed = ["race.> 1", "race.* crew 1", "race.* crew 1"].map(|subscription| {
        let mut client = server.client();
        client.subscribe(subscription);
        client
    });

    let (steady, mut worked) = thread::scope(|scope| {
        let publishers: [_; PUBLISHERS] =
            array::from_fn(|id| scope.spawn(move || race.publish(id)));
        let [steady, first, second] = subscribed.map(|client| scope.spawn(|| race.listen(client)));
        let churners: Vec<_> =
            (0..CHURNERS).map(|seed| scope.spawn(move || race.churn(seed))).collect();
        let published = publishers.map(|publisher| publisher.join().is_ok());
        race.over.store(true, SeqCst);
        assert_eq!(published, [true; PUBLISHERS]);
        let members = [first, second].into_iter().chain(churners);
        (join(steady), members.flat_map(join).collect::<Vec<_>>())
    });

    assert_unbroken(&steady, [0; PUBLISHERS], [messages; PUBLISHERS]);
    // The queue group as a whole got each message once, though members came and went.
    worked.sort_unstable();
    assert_unbroken(&worked, [0; PUBLISHERS], [messages; PUBLISHERS]);
}

impl Race {
    fn publish(&self, id: usize) {
        let mut client = Client::connect(self.server);
        let mut rng = Rng::with_seed(id as u64);
        let mut sent = 0;
        while sent < self.messages {
            let end = self.messages.min(sent + rng.u32(1..40));
            self.offered[id].store(end, SeqCst);
            for number in sent..end {
                // Large payloads take another way through the server than small ones.
                let size = if rng.u8(..100) == 0 { 20_000 } else { rng.usize(..100) };
                client.publish(&format!("race.{id} {number}"), b"x".repeat(size));
            }
            client.barrier();
            self.routed[id].store(end, SeqCst);
            sent = end;
        }
    }

    /// Reads to the end of the race.
    fn listen(&self, mut client: Client) -> Vec<Stamp> {
        let mut stamps = Vec::new();
        loop {
            let over = self.is_over();
            stamps.extend(drain(&mut client).into_values().flatten());
            if over {
                return stamps;
            }
        }
    }

    /// Comes and goes to the end of the race, and returns what it got as a queue member.
    fn churn(&self, seed: u64) -> Vec<Stamp> {
        let mut rng = Rng::with_seed(seed);
        let mut client = Client::connect(self.server);
        let mut worked = Vec::new();
        while !self.is_over() {
            worked.extend(self.visit(&mut client, rng.usize(1..30)));
            if rng.bool() {
                // Leaves with messages on their way to it.
                client.send("SUB race.> 1\r\nSUB race.0 2\r\nUNSUB 2 5\r\n");
                client = Client::connect(self.server);
            }
        }
        worked
    }

    /// Holds a plain, a counted and a queue subscription for a moment.
    fn visit(&self, client: &mut Client, max: usize) -> Vec<Stamp> {
        client.send(format!(
            "SUB race.* plain\r\nSUB race.* crew member\r\nSUB race.> counted\r\nUNSUB counted {max}\r\n"
        ));
        let mut got = drain(client);
        let early = got.get("counted").map_or(0, Vec::len);
        let from = counts(&self.offered);
        let mut read_more = |client: &mut Client| {
            for (sid, stamps) in drain(client) {
                got.entry(sid).or_default().extend(stamps);
            }
        };
        (0..max / 4).for_each(|_| read_more(client));
        let to = counts(&self.routed);
        client.send("UNSUB plain\r\nUNSUB member\r\nUNSUB counted\r\n");
        read_more(client);
        // Nothing comes after the PONG that follows an UNSUB.
        client.barrier();

        let mut take = |sid| got.remove(sid).unwrap_or_default();
        assert_unbroken(&take("plain"), from, to);
        let certain: u32 = from.iter().zip(to).map(|(from, to)| to.saturating_sub(*from)).sum();
        let counted = take("counted").len();
        // Messages can slip in between a SUB and its UNSUB, but not after the PONG behind both.
        assert!(
            (max.min(certain as usize)..=max.max(early)).contains(&counted),
            "{counted} of {max}"
        );
        take("member")
    }

    fn is_over(&self) -> bool {
        self.over.load(SeqCst)
    }
}

/// Which message of which publisher.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Stamp {
    publisher: usize,
    number: u32,
}

/// What has come for each sid.
fn drain(client: &mut Client) -> BTreeMap<String, Vec<Stamp>> {
    let mut by_sid = BTreeMap::<_, Vec<_>>::new();
    for frame in client.drain() {
        let Message { subject, sid, reply, .. } = Message::parse(&frame).unwrap();
        let publisher = subject.trim_start_matches("race.").parse().unwrap();
        by_sid
            .entry(sid)
            .or_default()
            .push(Stamp { publisher, number: reply.unwrap().parse().unwrap() });
    }
    by_sid
}

/// Asserts that each publisher's messages are consecutive, and include all of `from..to`.
#[track_caller]
fn assert_unbroken(stamps: &[Stamp], from: Counts, to: Counts) {
    for publisher in 0..PUBLISHERS {
        let own = stamps.iter().filter(|stamp| stamp.publisher == publisher);
        let numbers: Vec<_> = own.map(|stamp| stamp.number).collect();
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
