//! Fuzzes the input of a route or leaf connection, starting with the handshake.

use std::iter;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use nats_core::{CloseReason, ConnectionId, Server, Time};

use crate::protocol::assert_whole_frames;

const NOW: Time = Time::UNIX_EPOCH;

const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

/// No socket is bound or dialled, since the core does no IO.
const CONFIG: &str = "
    cluster { name: c, listen: 127.0.0.1:6222, routes: ['nats://127.0.0.1:6223'] }
    leafnodes { listen: 127.0.0.1:7422, remotes: [{ url: 'nats://127.0.0.1:7423' }] }
    accounts { A {} }
";

/// Limits that are small enough for short inputs to reach.
const SMALL_LIMITS: &str = "max_control_line: 512, max_payload: 64";

#[derive(Clone, Copy)]
enum LinkKind {
    Route,
    Leaf,
}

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

    let mut next = start("", 1);
    let link = open_subscribed_link(&mut next, other_kind);
    next.handle_input(link, &whole.relayed, NOW);
    next.take_output(link, NOW);
    assert!(next.is_open(link), "cannot read {}", whole.relayed.escape_ascii());
    Some(whole)
}

fn run<'a>(
    (kind, other_kind): (LinkKind, LinkKind),
    is_dialled: bool,
    chunks: impl Iterator<Item = &'a [u8]>,
) -> Effect {
    let mut server = start(SMALL_LIMITS, 0);
    let client = server.accept(None, NOW);
    server.handle_input(client, b"CONNECT {\"headers\":true}\r\nSUB > all\r\nSUB > q one\r\n", NOW);
    let other_link = open_subscribed_link(&mut server, other_kind);
    let subscriptions = server.stats().subscriptions;
    for id in [client, other_link] {
        server.take_output(id, NOW);
    }

    let link = if is_dialled { dial(&mut server, kind) } else { accept(&mut server, kind) };
    chunks.for_each(|chunk| server.handle_input(link, chunk, NOW));
    server.take_output(link, NOW);
    let is_open = server.is_open(link);
    server.handle_close(link, CloseReason::ClientClosed, NOW);

    let [delivered, relayed] = [client, other_link].map(|id| server.take_output(id, NOW));
    assert!(
        server.is_open(client) && server.is_open(other_link),
        "the input closed another connection"
    );
    assert_eq!(server.stats().subscriptions, subscriptions, "the closed link's interest remains");
    Effect { is_open, delivered, relayed: without_info_updates(relayed, &server) }
}

/// Removes the server's own INFO lines, which it sends between two reads, wherever those end. Their
/// start is longer than any payload, so no message is mistaken for one.
fn without_info_updates(mut output: Vec<u8>, server: &Server) -> Vec<u8> {
    let start = format!("INFO {{\"server_id\":\"{}\"", server.info().server_id);
    while let Some(at) = output.windows(start.len()).position(|it| it == start.as_bytes()) {
        let len =
            output[at..].iter().position(|&byte| byte == b'\n').expect("INFO is a whole line");
        output.drain(at..=at + len);
    }
    output
}

fn start(limits: &str, seed: u8) -> Server {
    let options = [CONFIG, limits].concat().parse().expect("the config parses");
    Server::new(options, [seed; 32], NOW).expect("the options are valid")
}

fn accept(server: &mut Server, kind: LinkKind) -> ConnectionId {
    match kind {
        LinkKind::Route => server.accept_route(PEER, NOW),
        LinkKind::Leaf => server.accept_leaf(PEER, NOW),
    }
}

fn dial(server: &mut Server, kind: LinkKind) -> ConnectionId {
    let port = match kind {
        LinkKind::Route => 6223,
        LinkKind::Leaf => 7423,
    };
    let dial = iter::from_fn(|| server.poll_dial()).find(|dial| dial.port() == port);
    server.handle_dialled(dial.expect("the config has a route and a remote"), PEER, NOW)
}

/// Opens a link that has interest in all subjects.
fn open_subscribed_link(server: &mut Server, kind: LinkKind) -> ConnectionId {
    let handshake = match kind {
        LinkKind::Route => concat!(
            "CONNECT {\"cluster\":\"c\"}\r\n",
            "INFO {\"server_id\":\"N\",\"headers\":true,\"lnoc\":true,\"lnocu\":true}\r\n",
            "RS+ $G >\r\nRS+ $G > far 1\r\n",
        ),
        LinkKind::Leaf => "CONNECT {\"headers\":true}\r\nLS+ >\r\nLS+ > far 1\r\n",
    };
    let id = accept(server, kind);
    server.handle_input(id, handshake.as_bytes(), NOW);
    id
}
