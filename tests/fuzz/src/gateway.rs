//! Fuzzes the input of a gateway link, and of a route of a server that has gateways.
//!
//! The server is in the cluster `east`. The fuzzed link leads to `west`, or to another member of
//! `east`. A client, a leaf, a route and both links to `north` must not be harmed.

use std::iter;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use nats_core::{CloseReason, ConnectionId, DialRequest, Server, Time};
use sha2::{Digest, Sha256};

use crate::protocol::assert_whole_frames;

const NOW: Time = Time::UNIX_EPOCH;

const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

/// No socket is bound or dialled, since the core does no IO.
const CONFIG: &str = "
    cluster { listen: 127.0.0.1:6222 }
    leafnodes { listen: 127.0.0.1:7422 }
    gateway { name: east, listen: 127.0.0.1:7222, gateways: [
        { name: west, url: 'nats://127.0.0.1:7223' }
        { name: north, url: 'nats://127.0.0.1:7224' }
    ] }
    accounts { A {}, SYS {} }, system_account: SYS
";

/// The ids of the other servers that must not be harmed. A link that has logged in may replace an
/// earlier link from the same server, so the input may not contain these.
const NORTH_ID: &str = "BYSTANDERN";
const MEMBER_ID: &str = "BYSTANDERM";

#[derive(Clone, Copy)]
enum LinkKind {
    Inbound,
    Outbound,
    Route,
}

/// The observable effect of an input.
#[derive(Debug, PartialEq)]
pub struct Effect {
    /// Whether the link is still open.
    pub is_open: bool,
    /// The output to a client that subscribes to all subjects.
    pub delivered: Vec<u8>,
    /// The messages that the link is sent when that client then publishes to `probe`.
    pub probes: usize,
    /// The ports that the server wants to dial.
    pub dials: Vec<u16>,
}

/// The first byte selects the link, by its remainder of three: `0` is an inbound gateway link, `1`
/// an outbound one and `2` a route. From `3` to `5`, and so on, the link's handshake is complete.
/// The other bytes are the link's input. In them, `<home>`, `<self>` and `<peer>` stand for the
/// hashes in a `_GR_` subject of the cluster, the server and the other member, which no fuzzer
/// would find.
///
/// Checks that the effect is the same however the input is split, that the other connections still
/// carry messages, that a client receives only complete frames, and that other servers can parse
/// everything relayed to them.
pub fn check(input: &[u8]) -> Option<Effect> {
    let (mode, input) = input.split_first()?;
    if [NORTH_ID, MEMBER_ID].iter().any(|id| count(input, id) > 0) {
        return None;
    }
    let kind = [LinkKind::Inbound, LinkKind::Outbound, LinkKind::Route][usize::from(mode % 3)];
    let run = |chunk_size| run((kind, mode % 6 >= 3), input, chunk_size);
    let ((whole, relayed), chunk_size) = (run(usize::MAX), 1 + input.len() % 7);
    let (split, _) = run(chunk_size);
    // The system account answers between two reads, wherever those end, and its answers take
    // sequence numbers from the counter that trace reports use too.
    if count(input, "SYS") == 0 {
        assert_eq!(whole, split, "in pieces of {chunk_size}");
    }
    assert_whole_frames(&whole.delivered);

    // Each output is given to a link of the kind that its receiver has.
    let mut next = Fixture::start("");
    for (link, output) in [next.leaf, next.route, next.inbound].into_iter().zip(relayed) {
        next.server.handle_input(link, &output, NOW);
        next.server.take_output(link, NOW);
        assert!(next.server.is_open(link), "cannot read {}", output.escape_ascii());
    }
    Some(whole)
}

/// Returns the effect, and the output to the leaf, the route and the outbound link to `north`.
fn run(
    (kind, is_open): (LinkKind, bool),
    input: &[u8],
    chunk_size: usize,
) -> (Effect, [Vec<u8>; 3]) {
    let mut fixture = Fixture::start("max_control_line: 512, max_payload: 64");
    let link = fixture.connect(kind);
    let Fixture { mut server, client, leaf, route, inbound, outbound, .. } = fixture;
    if is_open {
        server.handle_input(link, handshake(kind, "west", "W").as_bytes(), NOW);
    }
    let server_id = server.info().server_id;
    let hashes = [("<home>", "east"), ("<self>", &server_id), ("<peer>", MEMBER_ID)];
    for chunk in with_hashes(input, hashes).chunks(chunk_size) {
        server.handle_input(link, chunk, NOW);
    }
    server.take_output(link, NOW);
    let is_open = server.is_open(link);
    let delivered = server.take_output(client, NOW);
    let relayed =
        [leaf, route, outbound].map(|id| without_info(server.take_output(id, NOW), &server_id));

    server.handle_input(client, b"PUB probe 2\r\nhi\r\n", NOW);
    let probes = count(&server.take_output(link, NOW), "\r\nhi\r\n");
    for id in [client, leaf, route, outbound] {
        let output = server.take_output(id, NOW);
        assert!(count(&output, "\r\nhi\r\n") > 0, "{id:?} is sent no more messages");
    }
    let mut dials: Vec<_> = iter::from_fn(|| server.poll_dial()).map(|dial| dial.port()).collect();
    dials.sort_unstable();

    server.handle_close(link, CloseReason::ClientClosed, NOW);
    server.handle_input(inbound, b"RMSG $G probe 2\r\nhi\r\n", NOW);
    assert_eq!(server.take_output(client, NOW), b"MSG probe all 2\r\nhi\r\n");
    for id in [client, leaf, route, inbound, outbound] {
        server.take_output(id, NOW);
        assert!(server.is_open(id), "the input closed {id:?}");
    }
    (Effect { is_open, delivered, probes, dials }, relayed)
}

/// A server, and its connections other than the fuzzed one. Each has interest in all subjects.
struct Fixture {
    server: Server,
    client: ConnectionId,
    leaf: ConnectionId,
    route: ConnectionId,
    inbound: ConnectionId,
    outbound: ConnectionId,
    west: Option<DialRequest>,
}

impl Fixture {
    fn start(limits: &str) -> Self {
        let options = [CONFIG, limits].concat().parse().expect("the config parses");
        let mut server = Server::new(options, [0; 32], NOW).expect("the options are valid");
        let mut dials: Vec<_> = iter::from_fn(|| server.poll_dial()).collect();
        dials.sort_by_key(DialRequest::port);
        let [west, north] = dials.try_into().expect("the config has two gateways");
        let client = server.accept(None, NOW);
        let leaf = server.accept_leaf(PEER, NOW);
        let route = server.accept_route(PEER, NOW);
        let inbound = server.accept_gateway(PEER, NOW);
        let outbound = server.handle_dialled(north, PEER, NOW);
        let interest = "RS+ $G >\r\nRS+ $G > far 1\r\n";
        let inputs = [
            (
                client,
                "CONNECT {\"headers\":true,\"verbose\":false}\r\nSUB > all\r\nSUB > q one\r\n"
                    .into(),
            ),
            (leaf, "CONNECT {\"headers\":true}\r\nLS+ >\r\nLS+ > far 1\r\n".into()),
            (route, handshake(LinkKind::Route, "east", MEMBER_ID) + interest),
            (inbound, handshake(LinkKind::Inbound, "north", NORTH_ID)),
            (outbound, handshake(LinkKind::Outbound, "north", NORTH_ID) + interest),
        ];
        for (id, input) in &inputs {
            server.handle_input(*id, input.as_bytes(), NOW);
        }
        for (id, _) in inputs {
            server.take_output(id, NOW);
        }
        Self { server, client, leaf, route, inbound, outbound, west: Some(west) }
    }

    fn connect(&mut self, kind: LinkKind) -> ConnectionId {
        match kind {
            LinkKind::Inbound => self.server.accept_gateway(PEER, NOW),
            LinkKind::Route => self.server.accept_route(PEER, NOW),
            LinkKind::Outbound => {
                let dial = self.west.take().expect("one link is fuzzed");
                self.server.handle_dialled(dial, PEER, NOW)
            }
        }
    }
}

/// What the server `id` sends to open a link. A gateway is in `cluster`, and a route in `east`.
fn handshake(kind: LinkKind, cluster: &str, id: &str) -> String {
    let server = format!(r#""server_id":"{id}","server_name":"{id}","headers":true,"proto":3"#);
    let gateway = format!(r#""gateway":"{cluster}","gateway_nrp":true,"gateway_iom":true"#);
    match kind {
        LinkKind::Inbound => format!(
            "CONNECT {{\"name\":\"{id}\",\"gateway\":\"{cluster}\"}}\r\nINFO {{{server},{gateway}}}\r\n"
        ),
        LinkKind::Outbound => format!("INFO {{{server},{gateway}}}\r\nPONG\r\n"),
        LinkKind::Route => format!(
            "CONNECT {{\"cluster\":\"east\"}}\r\nINFO {{{server},\"lnoc\":true,\"lnocu\":true}}\r\n"
        ),
    }
}

/// Replaces each placeholder by the hash of its name, which is as long.
fn with_hashes(input: &[u8], names: [(&str, &str); 3]) -> Vec<u8> {
    const DIGITS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    let mut input = input.to_vec();
    for (placeholder, name) in names {
        let digest = Sha256::digest(name);
        while let Some(at) = find(&input, placeholder) {
            for (byte, digest) in input[at..at + placeholder.len()].iter_mut().zip(digest) {
                *byte = DIGITS[usize::from(digest) % DIGITS.len()];
            }
        }
    }
    input
}

/// Removes the server's own INFO lines, which a copy of that server would refuse. A line that
/// only looks like one is in a message, since the input cannot know the server's id.
fn without_info(mut output: Vec<u8>, server_id: &str) -> Vec<u8> {
    for id in [server_id, &format!("GW{server_id}")] {
        while let Some(at) = find(&output, &format!("INFO {{\"server_id\":\"{id}\"")) {
            let len = find(&output[at..], "\n").expect("INFO is a whole line");
            output.drain(at..=at + len);
        }
    }
    output
}

fn find(bytes: &[u8], text: &str) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text.as_bytes())
}

fn count(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).filter(|window| *window == text.as_bytes()).count()
}
