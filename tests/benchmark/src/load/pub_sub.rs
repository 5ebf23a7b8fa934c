//! One publisher sending a cycle of messages to any number of subscribers.

use anyhow::Result;

use super::{Connection, READ_SIZE, Reactor};
use crate::{
    client::Client,
    delivery::{Cycle, Exact, Subscriber},
};

/// The limit on bytes published but not yet received. Far below either server's `max_pending`, so
/// that neither disconnects a subscriber as a slow consumer.
const WINDOW: usize = 4 * 1024 * 1024;
const WRITE_SIZE: usize = 256 * 1024;

#[derive(Debug)]
pub(crate) struct PubSub<'a, S> {
    pub(crate) reactor: Reactor,
    cycle: &'a Cycle,
    publisher: Connection<Exact>,
    /// A subscriber's poll token is its index here. The publisher's token is `subscribers.len()`.
    subscribers: Vec<Connection<S>>,
    published: u64,
    buffer: Vec<u8>,
}

impl<'a, S: Subscriber> PubSub<'a, S> {
    pub(crate) fn new(
        cycle: &'a Cycle,
        subscribers: Vec<(Client, S)>,
        publisher: Client,
    ) -> Result<Self> {
        let reactor = Reactor::new()?;
        let publisher = Connection::new(publisher, Exact::default(), &reactor, subscribers.len())?;
        let subscribers = (subscribers.into_iter().enumerate())
            .map(|(token, (client, frames))| Connection::new(client, frames, &reactor, token))
            .collect::<Result<_>>()?;
        let buffer = vec![0; READ_SIZE];
        Ok(Self { reactor, cycle, publisher, subscribers, published: 0, buffer })
    }

    pub(crate) fn published(&self) -> u64 {
        self.published
    }

    /// How many messages have reached all their recipients.
    pub(crate) fn progress(&self) -> u64 {
        S::progress(self.frames()).min(self.published)
    }

    /// The number of deliveries, summed over all subscribers.
    pub(crate) fn delivered(&self) -> u64 {
        self.frames().map(S::received).sum()
    }

    /// Publishes up to `count` messages if the socket and the window allow. Returns whether any
    /// were published.
    pub(crate) fn publish(&mut self, count: u64) -> Result<bool> {
        let count = count.min(self.cycle.frames_in(WRITE_SIZE));
        let fits = self.published + count - self.progress() <= self.cycle.frames_in(WINDOW);
        if count == 0 || !fits || !self.publisher.flush()? {
            return Ok(false);
        }
        let (bytes, count) = self.cycle.slice(self.published, count);
        self.publisher.send(bytes)?;
        self.published += count;
        Ok(true)
    }

    /// Reads and checks the available input. With `block`, first waits for a poll event.
    pub(crate) fn receive(&mut self, block: bool) -> Result<()> {
        let publisher = self.subscribers.len();
        for token in self.reactor.readable(block)? {
            if let Some(subscriber) = self.subscribers.get_mut(token) {
                subscriber.receive(&mut self.buffer)?;
            } else if token == publisher {
                self.publisher.receive(&mut self.buffer)?;
            }
        }
        self.publisher.flush().map(drop)
    }

    /// Publishes at full speed until `stop` returns true, then waits for the messages in flight.
    pub(crate) fn flood(&mut self, stop: impl Fn() -> bool) -> Result<()> {
        while !stop() {
            let published = self.publish(u64::MAX)?;
            self.receive(!published)?;
        }
        if self.subscribers.is_empty() {
            // With no deliveries, only a PONG shows that the server has processed every publish.
            self.publisher.ping()?;
        }
        self.receive_while(|pub_sub| {
            pub_sub.progress() < pub_sub.published || pub_sub.publisher.awaits_pong()
        })
    }

    /// Checks that every message arrived exactly once, and that no more are in flight.
    pub(crate) fn verify(&mut self) -> Result<()> {
        self.publisher.ping()?;
        self.receive_while(|pub_sub| pub_sub.publisher.awaits_pong())?;
        self.subscribers.iter_mut().try_for_each(Connection::ping)?;
        self.receive_while(|pub_sub| pub_sub.subscribers.iter().any(Connection::awaits_pong))?;
        S::verify(&self.frames().collect::<Vec<_>>(), self.published)
    }

    fn receive_while(&mut self, waiting: impl Fn(&Self) -> bool) -> Result<()> {
        while waiting(self) {
            self.receive(true)?;
        }
        Ok(())
    }

    fn frames(&self) -> impl Iterator<Item = &S> {
        self.subscribers.iter().map(|connection| &connection.checker.frames)
    }
}
