//! One publisher sending a cycle of messages to any number of subscribers.

use anyhow::Result;

use super::{Link, READ_SIZE, Reactor};
use crate::{
    client::Client,
    delivery::{Cycle, Exact, Subscription},
};

/// The most bytes published and not yet received: far below either server's limit on pending
/// bytes, so that neither drops a slow consumer.
const WINDOW: usize = 4 * 1024 * 1024;
const WRITE_SIZE: usize = 256 * 1024;

#[derive(Debug)]
pub(crate) struct Flow<'a, S> {
    pub(crate) reactor: Reactor,
    cycle: &'a Cycle,
    publisher: Link<Exact>,
    /// Each has its index as its token, and the publisher has the next.
    subscribers: Vec<Link<S>>,
    published: u64,
    buffer: Vec<u8>,
}

impl<'a, S: Subscription> Flow<'a, S> {
    pub(crate) fn new(
        cycle: &'a Cycle,
        subscribers: Vec<(Client, S)>,
        publisher: Client,
    ) -> Result<Self> {
        let reactor = Reactor::new()?;
        let publisher = Link::new(publisher, Exact::default(), &reactor, subscribers.len())?;
        let subscribers = (subscribers.into_iter().enumerate())
            .map(|(token, (client, frames))| Link::new(client, frames, &reactor, token))
            .collect::<Result<_>>()?;
        let buffer = vec![0; READ_SIZE];
        Ok(Self { reactor, cycle, publisher, subscribers, published: 0, buffer })
    }

    pub(crate) fn published(&self) -> u64 {
        self.published
    }

    /// How many messages have reached everyone they should.
    pub(crate) fn progress(&self) -> u64 {
        S::progress(self.frames()).min(self.published)
    }

    /// Deliveries, counted once for each subscriber that got one.
    pub(crate) fn delivered(&self) -> u64 {
        self.frames().map(S::received).sum()
    }

    /// Publishes up to `count` messages if the socket and the window allow; says whether it did.
    pub(crate) fn publish(&mut self, count: u64) -> Result<bool> {
        let count = count.min(self.cycle.frames_in(WRITE_SIZE));
        let fits = self.published + count - self.progress() <= self.cycle.frames_in(WINDOW);
        if count == 0 || !fits || !self.publisher.flush()? {
            return Ok(false);
        }
        let (bytes, count) = self.cycle.run(self.published, count);
        self.publisher.send(bytes)?;
        self.published += count;
        Ok(true)
    }

    /// Checks what has arrived. With `block`, first waits until something happens.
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

    /// Publishes flat out until `stop`, then waits for the messages in flight.
    pub(crate) fn flood(&mut self, stop: impl Fn() -> bool) -> Result<()> {
        while !stop() {
            let published = self.publish(u64::MAX)?;
            self.receive(!published)?;
        }
        if self.subscribers.is_empty() {
            // No delivery shows that the server has caught up.
            self.publisher.ping()?;
        }
        self.receive_while(|flow| flow.progress() < flow.published || flow.publisher.awaits_pong())
    }

    /// Checks that every message arrived exactly once, and that no more are on their way.
    pub(crate) fn audit(&mut self) -> Result<()> {
        self.publisher.ping()?;
        self.receive_while(|flow| flow.publisher.awaits_pong())?;
        self.subscribers.iter_mut().try_for_each(Link::ping)?;
        self.receive_while(|flow| flow.subscribers.iter().any(Link::awaits_pong))?;
        S::audit(&self.frames().collect::<Vec<_>>(), self.published)
    }

    fn receive_while(&mut self, waiting: impl Fn(&Self) -> bool) -> Result<()> {
        while waiting(self) {
            self.receive(true)?;
        }
        Ok(())
    }

    fn frames(&self) -> impl Iterator<Item = &S> {
        self.subscribers.iter().map(|link| &link.checker.frames)
    }
}
