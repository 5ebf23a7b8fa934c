use alloc::vec::Vec;
use core::time::Duration;

use crate::auth::{Job, Outcome, Task};
use crate::config::{ConfigError, Options};
use crate::router::Stats;
use crate::server::Server;
use crate::types::{CloseReason, ConnectionId, Time};

/// A [`Server`] with a fixed seed, and a clock that only [`advance`](Self::advance) moves.
///
/// Each call has taken full effect when it returns, so a test never waits, and the same calls give
/// the same bytes on every run. Log lines are discarded.
#[derive(Debug)]
pub struct TestServer {
    server: Server,
    now: Time,
}

impl TestServer {
    /// A server with no connections, at [`Time::UNIX_EPOCH`].
    pub fn new(options: Options) -> Result<Self, ConfigError> {
        let now = Time::UNIX_EPOCH;
        Ok(Self { server: Server::new(options, [0; 32], now)?, now })
    }

    /// Opens a connection. Read the server's INFO with [`receive`](Self::receive).
    pub fn connect(&mut self) -> ConnectionId {
        let client = self.server.accept(None, self.now);
        self.run_jobs_and_drain_events();
        client
    }

    /// Passes bytes from `client` to the server. They need not be complete operations.
    pub fn send(&mut self, client: ConnectionId, bytes: &[u8]) {
        self.server.handle_input(client, bytes, self.now);
        self.run_jobs_and_drain_events();
    }

    /// Takes all pending output for `client`. A client with more than `max_pending` bytes of
    /// pending output is closed as a slow consumer.
    pub fn receive(&mut self, client: ConnectionId) -> Vec<u8> {
        self.server.take_output(client, self.now)
    }

    /// Closes the connection from the client's side, and discards its pending output.
    pub fn hang_up(&mut self, client: ConnectionId) {
        self.server.handle_close(client, CloseReason::ClientClosed, self.now);
        self.receive(client);
        self.run_jobs_and_drain_events();
    }

    /// Advances the clock by `span`, and fires each timer at its own deadline.
    pub fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(due) = self.server.poll_timeout().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.server.handle_timeout(self.now);
            self.run_jobs_and_drain_events();
        }
        self.now = end;
    }

    /// False once the connection has closed and all its output has been received, like EOF on a
    /// socket.
    pub fn is_open(&self, client: ConnectionId) -> bool {
        self.server.is_open(client)
    }

    /// The server's counters.
    pub fn stats(&self) -> Stats {
        self.server.stats()
    }

    fn run_jobs_and_drain_events(&mut self) {
        while let Some(Job { id, task }) = self.server.poll_job() {
            let outcome = match task {
                Task::Compute(computation) => computation.run(),
                _ => Outcome::Failed("a test server has no files and no time zones".into()),
            };
            self.server.handle_outcome(id, outcome, self.now);
        }
        while self.server.poll_event().is_some() {}
        while self.server.poll_ready().is_some() {}
    }
}

impl Default for TestServer {
    fn default() -> Self {
        Self::new(Options::default()).expect("the default options are valid")
    }
}
