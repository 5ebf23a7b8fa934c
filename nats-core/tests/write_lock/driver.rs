//! A driver that takes locks as the real one does, and counts the work under each.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use nats_core::config::Options;
use nats_core::parts::{
    Access, Connection, InputStatus, LinkKind, Outbound, Outbox, Progress, Reload, ServerState,
    Transport, WORK_BUDGET, WriteOutcome,
};
use nats_core::{CloseReason, ConnectionId, Time};

pub(crate) const NOW: Time = Time::UNIX_EPOCH;

/// The first step of a close has two slices, and each slice ends its last operation.
const MAX_WORK_PER_LOCK: u64 = 2 * WORK_BUDGET + 64;

/// Fails the test if any hold of the write lock passes its budget.
pub(crate) struct Driver {
    pub(crate) state: ServerState,
    pub(crate) write_locks: usize,
    out: Outbox,
    options: Options,
    connections: BTreeMap<ConnectionId, Connection>,
    queues: BTreeMap<ConnectionId, Outbound>,
}

/// Joins the text that `item` gives for each number below `count`.
pub(crate) fn repeat(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

impl Driver {
    pub(crate) fn new(config: &str) -> Self {
        let options: Options = config.parse().unwrap();
        let state = ServerState::new(options.clone(), [7; 32], NOW).unwrap();
        let (connections, queues) = Default::default();
        Self { state, write_locks: 0, out: Outbox::new(), options, connections, queues }
    }

    /// The work under the write lock that `action` causes.
    pub(crate) fn work_of(&mut self, action: impl FnOnce(&mut Self)) -> u64 {
        let before = self.state.router.work_done();
        action(self);
        self.state.router.work_done() - before
    }

    pub(crate) fn write<T>(&mut self, call: impl FnOnce(&mut ServerState, &mut Outbox) -> T) -> T {
        let before = self.state.router.work_done();
        let result = call(&mut self.state, &mut self.out);
        let work = self.state.router.work_done() - before;
        assert!(work <= MAX_WORK_PER_LOCK, "{work} units of work under one lock");
        self.write_locks += 1;
        self.enqueue_output();
        result
    }

    fn enqueue_output(&mut self) {
        while let Some(batch) = self.out.poll_batch() {
            let queue = self.queues.entry(batch.destination());
            queue.or_insert_with(|| Outbound::new(&self.options)).push(batch, self.out.pool());
        }
        while let Some((id, signals)) = self.out.poll_signals() {
            self.queues.get_mut(&id).unwrap().signal(signals);
        }
    }

    fn add(&mut self, connection: Connection, handshake: &str) -> ConnectionId {
        let id = connection.id();
        self.connections.insert(id, connection);
        self.send(id, handshake);
        id
    }

    /// Connects a client whose password is `p`.
    pub(crate) fn log_in(&mut self, user: &str) -> ConnectionId {
        let connection = self.write(|state, out| Connection::accept(state, None, out, NOW));
        let connect = format!(r#"CONNECT {{"verbose":false,"user":"{user}","pass":"p"}}"#);
        let id = self.add(connection, &(connect + "\r\n"));
        assert_eq!(self.lines(id, "-ERR"), [""; 0]);
        id
    }

    /// Accepts a link, which has yet to send its [`handshake`].
    pub(crate) fn accept_link(&mut self, kind: LinkKind) -> ConnectionId {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 1));
        let link = self.write(|state, out| {
            let mut link = Connection::register_link(state, kind, None, address, out, NOW);
            link.handle_negotiated(state, Some(address), Transport::default(), out, NOW);
            link
        });
        self.add(link, "")
    }

    pub(crate) fn link(&mut self, kind: LinkKind, name: &str) -> ConnectionId {
        let id = self.accept_link(kind);
        self.send(id, &handshake(kind, name));
        id
    }

    /// Processes input under the read lock, and then under the write lock if that is asked for.
    pub(crate) fn step(&mut self, id: ConnectionId, input: &mut &[u8]) -> InputStatus {
        let mut connection = self.connections.remove(&id).unwrap();
        let mut status =
            connection.handle_input(input, Access::Shared(&self.state), &mut self.out, NOW);
        self.enqueue_output();
        if status == InputStatus::Exclusive {
            status = self.write(|state, out| {
                connection.handle_input(input, Access::Exclusive(state), out, NOW)
            });
        }
        if status == InputStatus::Yield {
            connection.postpone_input(std::mem::take(input));
        }
        self.connections.insert(id, connection);
        status
    }

    pub(crate) fn send(&mut self, id: ConnectionId, input: &str) {
        let mut input = input.as_bytes();
        while self.step(id, &mut input) != InputStatus::Done {}
    }

    pub(crate) fn handle_signals(&mut self, id: ConnectionId) {
        let signals = self.queues.get_mut(&id).unwrap().take_signals();
        let mut connection = self.connections.remove(&id).unwrap();
        self.write(|state, out| connection.handle_signals(signals, state, out, NOW));
        self.connections.insert(id, connection);
    }

    pub(crate) fn has_signals(&self, id: ConnectionId) -> bool {
        self.queues[&id].has_signals()
    }

    pub(crate) fn is_open(&self, id: ConnectionId) -> bool {
        self.queues[&id].close_reason().is_none()
    }

    pub(crate) fn begin_close(&mut self, id: ConnectionId) -> Progress {
        let connection = self.connections.remove(&id).unwrap();
        self.write(|state, out| connection.begin_close(state, CloseReason::ClientClosed, out, NOW))
    }

    pub(crate) fn finish_close(&mut self, id: ConnectionId) {
        while self.write(|state, out| state.router.continue_close(id, out)) != Progress::Done {}
    }

    pub(crate) fn begin_reload(&mut self, config: &str) -> Progress {
        let options: Options = config.parse().unwrap();
        let plan = Reload::plan(self.state.router.options(), &self.options, &options).unwrap();
        self.options = options;
        self.write(|state, out| state.reload(plan.into(), out, NOW))
    }

    pub(crate) fn continue_reload(&mut self) -> Progress {
        self.write(|state, out| state.router.continue_account_updates(out))
    }

    pub(crate) fn finish_reload(&mut self) {
        while self.continue_reload() != Progress::Done {}
    }

    pub(crate) fn reload(&mut self, config: &str) {
        if self.begin_reload(config) == Progress::Unfinished {
            self.finish_reload();
        }
    }

    /// Takes a connection's output, and returns the lines that contain `text`.
    pub(crate) fn lines(&mut self, id: ConnectionId, text: &str) -> Vec<String> {
        let queue = self.queues.get_mut(&id).unwrap();
        let Some(mut write) = queue.start_write() else { return Vec::new() };
        let output = write.slices().collect::<Vec<_>>().concat();
        write.advance(output.len(), self.out.pool());
        queue.finish_write(write, WriteOutcome::Flushed, NOW);
        let output = String::from_utf8(output).unwrap();
        output.lines().filter(|line| line.contains(text)).map(String::from).collect()
    }
}

/// The input with which the server `name` opens a link.
pub(crate) fn handshake(kind: LinkKind, name: &str) -> String {
    match kind {
        LinkKind::Route => format!(
            "CONNECT {{\"cluster\":\"c\"}}\r\n\
             INFO {{\"server_id\":\"{name}\",\"headers\":true,\"lnoc\":true,\"lnocu\":true}}\r\n"
        ),
        LinkKind::Gateway => format!(
            "CONNECT {{\"gateway\":\"far\"}}\r\nINFO {{\"server_id\":\"{name}\",\
             \"gateway\":\"far\",\"gateway_iom\":true,\"gateway_nrp\":true}}\r\n"
        ),
        LinkKind::Leaf => format!("CONNECT {{\"name\":\"{name}\",\"remote_account\":\"$G\"}}\r\n"),
    }
}

/// The settings that let routes and leaves connect.
pub(crate) const LINKS: &str = "leafnodes { port: 7422 }, cluster { name: c, port: 6222 }\n";
