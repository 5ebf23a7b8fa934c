//! Fuzzes the input of a route or leaf connection, starting with the handshake.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::net::{Ipv4Addr, SocketAddr};

use nats_core::parts::{
    Access, Connection, Dial, InputStatus, InternalClient, LinkKind, Outbound, Outbox, ServerState,
    Transport, WriteOutcome,
};
use nats_core::{CloseReason, ConnectionId, Time};

use crate::protocol::assert_whole_frames;

const NOW: Time = Time::UNIX_EPOCH;

/// No socket is bound or dialled, since the core does no IO.
const CONFIG: &str = "
    cluster { name: c, listen: 127.0.0.1:6222, routes: ['nats://127.0.0.1:6223'] }
    leafnodes { listen: 127.0.0.1:7422, remotes: [{ url: 'nats://127.0.0.1:7423' }] }
    accounts { A {} }
";

/// Limits that are small enough for short inputs to reach.
const SMALL_LIMITS: &str = "max_control_line: 512, max_payload: 64";

/// The observable effect of an input.
#[derive(Debug, PartialEq)]
pub struct Effect {
    /// Whether the link is still open.
    pub is_open: bool,
    /// The output to a client that subscribes to all subjects.
    pub delivered: Vec<u8>,
    /// The output to a link of the other kind that has interest in all subjects.
    pub relayed: Vec<u8>,
}

/// The two lowest bits of the first byte select the link: `0` is an accepted route, `1` an accepted
/// leaf, `2` a dialled route and `3` a dialled leaf. The other bytes are the link's input.
///
/// Checks that the effect is the same however the input is split, that no other connection is
/// closed, that a client receives only complete frames, and that another server can parse
/// everything relayed to it.
pub fn check(input: &[u8]) -> Option<Effect> {
    let (mode, input) = input.split_first()?;
    let (kind, other_kind) = match mode & 1 {
        0 => (LinkKind::Route, LinkKind::Leaf),
        _ => (LinkKind::Leaf, LinkKind::Route),
    };
    let run = |chunk_size| run((kind, other_kind), mode & 2 != 0, input.chunks(chunk_size));
    let (whole, chunk_size) = (run(usize::MAX), 1 + input.len() % 7);
    assert_eq!(whole, run(chunk_size), "in pieces of {chunk_size}");
    assert_whole_frames(&whole.delivered);

    let mut next = Node::new("", 1);
    let link = next.open_subscribed_link(other_kind);
    next.send(link, &whole.relayed);
    assert!(next.is_open(link), "cannot read {}", whole.relayed.escape_ascii());
    Some(whole)
}

fn run<'a>(
    (kind, other_kind): (LinkKind, LinkKind),
    is_dialled: bool,
    chunks: impl Iterator<Item = &'a [u8]>,
) -> Effect {
    let mut node = Node::new(SMALL_LIMITS, 0);
    let client = Connection::accept(&mut node.state, None, &mut node.out, NOW);
    let client = node.add(client);
    node.send(client, b"CONNECT {\"headers\":true}\r\nSUB > all\r\nSUB > q one\r\n");
    let other_link = node.open_subscribed_link(other_kind);
    let subscriptions = node.state.router.stats().subscriptions;
    for id in [client, other_link] {
        node.take_output(id);
    }

    let is_of_kind = |dial: &Dial| discriminant(&dial.kind) == discriminant(&kind);
    let dial = node.dials.iter().find(|dial| is_dialled && is_of_kind(dial)).cloned();
    assert_eq!(dial.is_some(), is_dialled);
    let link = node.link(kind, dial.as_ref());
    chunks.for_each(|chunk| node.send(link, chunk));
    let is_open = node.is_open(link);
    node.close(link);

    assert!(
        node.is_open(client) && node.is_open(other_link),
        "the input closed another connection"
    );
    assert_eq!(
        node.state.router.stats().subscriptions,
        subscriptions,
        "the closed link's interest remains"
    );
    Effect { is_open, delivered: node.take_output(client), relayed: node.take_output(other_link) }
}

/// A server whose connections write to memory.
struct Node {
    state: ServerState,
    out: Outbox,
    connections: BTreeMap<ConnectionId, (Connection, Outbound)>,
    dials: Vec<Dial>,
}

impl Node {
    fn new(limits: &str, seed: u8) -> Self {
        let options = [CONFIG, limits].concat().parse().expect("the config parses");
        let mut state = ServerState::new(options, [seed; 32], NOW).expect("the options are valid");
        let mut out = Outbox::new();
        let cluster_client = InternalClient::open(&mut state.router, &mut out, NOW);
        state.start_cluster(cluster_client.id(), Vec::new(), &mut out, NOW);
        let dials = state.step_cluster(&mut out, NOW).dials;
        Self { state, out, connections: BTreeMap::new(), dials }
    }

    fn add(&mut self, connection: Connection) -> ConnectionId {
        let id = connection.id();
        self.connections.insert(id, (connection, Outbound::new(self.state.router.options())));
        self.enqueue_output();
        id
    }

    fn link(&mut self, kind: LinkKind, dial: Option<&Dial>) -> ConnectionId {
        let Self { state, out, .. } = self;
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 1));
        let mut link = Connection::register_link(state, kind, dial, address, out, NOW);
        link.handle_negotiated(state, Some(address), Transport::default(), out, NOW);
        self.add(link)
    }

    /// Opens a link that has interest in all subjects.
    fn open_subscribed_link(&mut self, kind: LinkKind) -> ConnectionId {
        let handshake = match kind {
            LinkKind::Route => concat!(
                "CONNECT {\"cluster\":\"c\"}\r\n",
                "INFO {\"server_id\":\"N\",\"headers\":true,\"lnoc\":true,\"lnocu\":true}\r\n",
                "RS+ $G >\r\nRS+ $G > far 1\r\n",
            ),
            LinkKind::Leaf => "CONNECT {\"headers\":true}\r\nLS+ >\r\nLS+ > far 1\r\n",
        };
        let id = self.link(kind, None);
        self.send(id, handshake.as_bytes());
        id
    }

    fn send(&mut self, id: ConnectionId, mut input: &[u8]) {
        let mut status = InputStatus::Again;
        while status != InputStatus::Done && self.is_open(id) {
            let (connection, _) = self.connections.get_mut(&id).expect("the connection is open");
            let access = Access::Exclusive(&mut self.state);
            status = connection.handle_input(&mut input, access, &mut self.out, NOW);
            self.enqueue_output();
        }
    }

    fn is_open(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_some_and(|(_, queue)| queue.close_reason().is_none())
    }

    fn close(&mut self, id: ConnectionId) {
        let (connection, mut queue) =
            self.connections.remove(&id).expect("the connection was added");
        let reason = queue.close(CloseReason::ClientClosed);
        connection.close(&mut self.state, reason, &mut self.out, NOW);
        self.enqueue_output();
    }

    fn enqueue_output(&mut self) {
        while let Some(batch) = self.out.poll_batch() {
            if let Some((_, queue)) = self.connections.get_mut(&batch.destination()) {
                queue.push(batch, self.out.pool());
            }
        }
        while self.out.poll_signals().is_some() {}
        while self.out.poll_event().is_some() {}
    }

    fn take_output(&mut self, id: ConnectionId) -> Vec<u8> {
        let (_, queue) = self.connections.get_mut(&id).expect("the connection was added");
        let Some(mut write) = queue.start_write() else { return Vec::new() };
        let output = write.slices().collect::<Vec<_>>().concat();
        write.advance(output.len(), self.out.pool());
        queue.finish_write(write, WriteOutcome::Flushed, NOW);
        output
    }
}
