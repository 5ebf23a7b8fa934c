use alloc::vec::Vec;
use core::time::Duration;

use crate::config::{ConfigError, Options};
use crate::{CloseReason, ConnectionId, Job, Outcome, Server, Stats, Task, Time};

/// A [`Server`] with a fixed seed, and a clock that moves only when told to.
///
/// Each call has had its whole effect when it returns, so there is nothing to wait for, and the
/// same calls give the same bytes on every run. The log is dropped.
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

    /// Opens a connection. Its INFO waits to be [received](Self::receive).
    pub fn connect(&mut self) -> ConnectionId {
        let client = self.server.accept(None, self.now);
        self.settle();
        client
    }

    /// Gives the server bytes from `client`, cut anywhere.
    pub fn send(&mut self, client: ConnectionId, bytes: &[u8]) {
        self.server.handle_input(client, bytes, self.now);
        self.settle();
    }

    /// Takes all that waits for `client`. One that leaves more than `max_pending` bytes waiting
    /// is cut off as a slow consumer.
    pub fn receive(&mut self, client: ConnectionId) -> Vec<u8> {
        self.server.take_output(client, self.now)
    }

    /// Closes the connection from the client's side, and drops what waited for it.
    pub fn hang_up(&mut self, client: ConnectionId) {
        self.server.handle_close(client, CloseReason::ClientClosed, self.now);
        self.receive(client);
        self.settle();
    }

    /// Lets `span` pass, with every timer on the way firing at its own moment.
    pub fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(due) = self.server.poll_timeout().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.server.handle_timeout(self.now);
            self.settle();
        }
        self.now = end;
    }

    /// False once the connection has closed and its last bytes are received, as at the end of
    /// a socket.
    pub fn is_open(&self, client: ConnectionId) -> bool {
        self.server.is_open(client)
    }

    /// The server's counters.
    pub fn stats(&self) -> Stats {
        self.server.stats()
    }

    fn settle(&mut self) {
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
