//! Generated trees of clusters with accounts and imports, and a model of the expected deliveries.
//!
//! A [`Scenario`] does no IO. The caller starts the servers, connects the clients and passes
//! protocol text between them, in the simulator or over real sockets.

mod model;
mod round;
mod topology;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;

use fastrand::Rng;

pub use self::round::Round;
use self::topology::{ACCOUNTS, Topology, random_subject};

/// The possible tokens after the first in a subscription's pattern.
const PATTERN_TAILS: [&str; 9] = ["x", "y", "*", ">", ">", "*.*", "x.*", "*.y", "a.>"];

/// The addresses on which a server accepts connections from other servers.
#[derive(Debug, Clone, Copy)]
pub struct Listeners {
    /// The address for route connections.
    pub routes: SocketAddr,
    /// The address for leaf connections.
    pub leaves: SocketAddr,
}

/// A set of servers, one client per account per server, and the subscriptions of those clients.
#[derive(Debug)]
pub struct Scenario {
    rng: Rng,
    topology: Topology,
    /// Keyed by sid. Sids are unique across all clients.
    subscriptions: BTreeMap<usize, Subscription>,
    next_sid: usize,
    rounds: usize,
}

#[derive(Debug)]
struct Subscription {
    client: usize,
    pattern: String,
    queue: Option<&'static str>,
}

impl Subscription {
    fn command(&self, sid: usize) -> Command {
        (self.client, format!("SUB {} {} {sid}\r\n", self.pattern, self.queue.unwrap_or_default()))
    }
}

/// Protocol text, and the number of the client that must send it.
pub type Command = (usize, String);

impl Scenario {
    /// A scenario with no subscriptions yet.
    pub fn new(rng: Rng) -> Self {
        Self::random(rng, false)
    }

    /// A scenario whose configuration the Go server accepts, and whose model tolerates the Go
    /// server's known bugs.
    pub fn for_go_servers(rng: Rng) -> Self {
        Self::random(rng, true)
    }

    fn random(mut rng: Rng, has_go_servers: bool) -> Self {
        let topology = Topology::random(&mut rng, has_go_servers);
        Self { rng, topology, subscriptions: BTreeMap::new(), next_sid: 0, rounds: 0 }
    }

    /// How many servers there are. A hub has a lower number than its leaves.
    pub fn servers(&self) -> usize {
        self.topology.servers()
    }

    /// The configuration file of `server`. `listeners` holds the addresses of every server.
    pub fn config(&self, server: usize, listeners: &[Listeners]) -> String {
        self.topology.config(server, listeners)
    }

    /// The server number and user name of each client. Every password is `p`.
    pub fn clients(&self) -> impl Iterator<Item = (usize, String)> + use<> {
        let users = |server| (0..ACCOUNTS).map(move |account| (server, format!("u{account}")));
        (0..self.servers()).flat_map(users)
    }

    /// The SUBs that `client` sends on a new connection: its inbox and its current subscriptions.
    pub fn subscriptions_of(&self, client: usize) -> String {
        let own = self.subscriptions.iter().filter(|(_, it)| it.client == client);
        let inbox = format!("SUB _INBOX.{client}.* {}\r\n", round::INBOX);
        own.fold(inbox, |text, (&sid, subscription)| text + &subscription.command(sid).1)
    }

    /// Removes about half of the subscriptions, and adds new ones.
    pub fn change_subscriptions(&mut self) -> Vec<Command> {
        let sids: Vec<_> = self.subscriptions.keys().copied().filter(|_| self.rng.bool()).collect();
        let mut commands = self.unsubscribe(sids);
        // With few subscriptions, a message's delivery depends on the interest of a single
        // subscription.
        let max = [3, 8, 20][self.rng.usize(..3)];
        for _ in 0..self.rng.usize(1..=max) {
            commands.push(self.subscribe());
        }
        commands
    }

    /// Removes all subscriptions except the inboxes.
    pub fn unsubscribe_all(&mut self) -> Vec<Command> {
        self.unsubscribe(self.subscriptions.keys().copied().collect())
    }

    /// Changes the imports of one cluster, and returns the servers that must be reloaded.
    pub fn change_imports(&mut self) -> Vec<usize> {
        self.topology.change_imports(&mut self.rng)
    }

    /// Messages and requests to publish once the interest has propagated.
    pub fn round(&mut self) -> Round {
        self.rounds += 1;
        let mut round = Round::new(self.rounds.to_string(), self.topology.has_go_servers);
        for _ in 0..40 {
            // Most random messages reach no subscriber, so usually pick the candidate with the most
            // hops.
            let tries = if self.rng.u8(..4) == 0 { 1 } else { 8 };
            let candidates = (0..tries).map(|_| {
                let client = self.rng.usize(..self.topology.servers() * ACCOUNTS);
                let subject = random_subject(&mut self.rng);
                let expected =
                    model::expected(&self.topology, &self.subscriptions, client, &subject);
                (client, subject, expected)
            });
            let best = candidates.max_by_key(|(.., expected)| expected.hops());
            let (client, subject, expected) = best.expect("there is at least one candidate");
            round.add(client, subject, self.rng.bool(), expected);
        }
        round
    }

    fn subscribe(&mut self) -> Command {
        let rng = &mut self.rng;
        let client = rng.usize(..self.topology.servers() * ACCOUNTS);
        let pattern = match ["a", "b", "a", "b", "*", ">"][rng.usize(..6)] {
            ">" => ">".into(),
            head => format!("{head}.{}", PATTERN_TAILS[rng.usize(..PATTERN_TAILS.len())]),
        };
        let queue = [None, None, Some("q"), Some("q"), Some("r")][rng.usize(..5)];
        self.next_sid += 1;
        let subscription = Subscription { client, pattern, queue };
        self.subscriptions.entry(self.next_sid).or_insert(subscription).command(self.next_sid)
    }

    fn unsubscribe(&mut self, sids: Vec<usize>) -> Vec<Command> {
        let end = |sid| Some((self.subscriptions.remove(&sid)?.client, format!("UNSUB {sid}\r\n")));
        sids.into_iter().filter_map(end).collect()
    }
}

/// Prints the topology and the subscriptions, for failure messages.
impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.topology)?;
        for (sid, Subscription { client, pattern, queue }) in &self.subscriptions {
            let (client, queue) = (client_name(*client), queue.unwrap_or_default());
            writeln!(f, "sid {sid}: {client} subscribes to {pattern} {queue}")?;
        }
        Ok(())
    }
}

fn client_name(client: usize) -> String {
    format!("server {} account {}", client / ACCOUNTS, client % ACCOUNTS)
}
