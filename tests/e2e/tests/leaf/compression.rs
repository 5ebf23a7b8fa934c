//! S2 compression on leaf connections.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::Ordering::SeqCst;

use nats_core::parts::s2;
use nats_core::{ConnectionId, Server, Time};
use natsd_e2e::pki::{Authority, TLS_FILES};
use natsd_e2e::{Client, Process, Target, eventually, free_port};

use crate::relay::Relay;
use crate::traffic::check_both_ways;
use crate::{
    Pair, config, in_both_roles, links, listen, remotes, start_connected, subscriber, sync,
};

in_both_roles!(
    modes_are_negotiated_and_shrink_the_traffic,
    compression_runs_inside_tls_and_websocket_unless_that_deflates,
    reload_changes_the_level_in_place_and_reconnects_to_turn_it_off,
);

/// `s2_auto` with a threshold that no busy machine exceeds.
const AUTO: &str = "{ mode: s2_auto, rtt_thresholds: ['1h'] }";

#[track_caller]
fn wait_for_modes(hub: &Process, leaf: &Process, expected: [&str; 2]) {
    eventually(&format!("the modes are {expected:?}"), || {
        let has = |server, mode| links(server).iter().map(|it| &it["compression"]).eq([mode]);
        has(hub, expected[0]) && has(leaf, expected[1])
    });
}

fn modes_are_negotiated_and_shrink_the_traffic(pair: Pair) {
    for (modes, expected) in [
        (["off", "s2_best"], ["off"; 2]),
        (["s2_fast", "false"], ["off"; 2]),
        (["accept", "accept"], ["off"; 2]),
        (["accept", "better"], ["s2_better"; 2]),
        (["s2_best", "accept"], ["s2_best"; 2]),
        ([AUTO, "accept"], ["s2_uncompressed", "s2_fast"]),
        ([AUTO, AUTO], ["s2_uncompressed"; 2]),
        (["s2_fast", "{ rtts: ['0s', '0s', '1h'], mode: auto }"], ["s2_fast", "s2_better"]),
    ] {
        let relay = Relay::start(pair.port);
        let [hub, leaf] = modes.map(|mode| format!("compression: {mode}"));
        let url = format!("nats://127.0.0.1:{}", relay.port);
        let leaf = pair.leaf_at(&url, "", &format!("{leaf}, ignore_discovered_servers: true"));
        let (hub, leaf) = start_connected(pair.hub("", &hub), leaf);
        wait_for_modes(&hub, &leaf, expected);
        for ((from, to), mode) in [(&hub, &leaf), (&leaf, &hub)].into_iter().zip(expected) {
            let mut reader = subscriber(to, &format!("bulk.{} 1", to.pid()));
            sync(from, to);
            let before = relay.state.bytes.load(SeqCst);
            let payload: String =
                (0..60_000).map(|it| format!("number {:>7};", it % 977)).collect();
            let mut publisher = from.client();
            for _ in 0..3 {
                publisher.publish(&format!("bulk.{}", to.pid()), &payload);
            }
            assert!((0..3).all(|_| reader.message().text() == payload), "{modes:?}");
            let shrunk = relay.state.bytes.load(SeqCst) - before < payload.len() as u64;
            assert_eq!(shrunk, !matches!(mode, "off" | "s2_uncompressed"), "{modes:?}");
        }
    }
}

fn compression_runs_inside_tls_and_websocket_unless_that_deflates(pair: Pair) {
    let (authority, port) = (Authority::default(), free_port());
    let (tls, ca) = (format!("tls {{ {TLS_FILES} }}"), "tls { ca_file: ca.pem }");
    for (url, keys, expected) in [
        (pair.url(""), ca.into(), ["s2_fast", "s2_best"]),
        (format!("wss://127.0.0.1:{port}"), ca.into(), ["s2_fast", "s2_best"]),
        (format!("wss://127.0.0.1:{port}"), format!("{ca}, ws_compression: true"), ["off"; 2]),
    ] {
        let websocket =
            format!("websocket {{ listen: '127.0.0.1:{port}', compress: true, {tls} }}");
        let hub = pair.hub(&websocket, &format!("compression: s2_fast, {tls}"));
        let leaf = pair.leaf_at(&url, "", &format!("compression: s2_best, {keys}"));
        let (hub, leaf) =
            start_connected(authority.with_tls_files(hub), authority.with_tls_files(leaf));
        wait_for_modes(&hub, &leaf, expected);
        check_both_ways(&hub, &leaf, "layered");
    }
}

fn reload_changes_the_level_in_place_and_reconnects_to_turn_it_off(pair: Pair) {
    let of_hub = |mode| config("", &format!("{}\ncompression: {mode}", listen(pair.port)));
    let of_leaf =
        |mode| config("", &remotes(&[&format!("url: '{}', compression: {mode}", pair.url(""))]));
    let (hub, leaf) =
        start_connected(pair.hub.config(of_hub("fast")), pair.leaf.config(of_leaf(AUTO)));
    let id = links(&hub)[0]["id"].clone();
    hub.reload(of_hub(AUTO));
    leaf.reload(of_leaf("best"));
    wait_for_modes(&hub, &leaf, ["s2_uncompressed", "s2_best"]);
    check_both_ways(&hub, &leaf, "changed");
    assert_eq!(links(&hub)[0]["id"], id);
    leaf.reload(of_leaf("off"));
    wait_for_modes(&hub, &leaf, ["off"; 2]);
    leaf.reload(of_leaf("better"));
    wait_for_modes(&hub, &leaf, ["s2_uncompressed", "s2_better"]);
    check_both_ways(&hub, &leaf, "again");
}

#[test]
fn auto_follows_the_round_trip_time_both_ways() {
    let pair = Pair::new(Target::Tokio, Target::Smol);
    let relay = Relay::start(pair.port);
    let (pings, mode) =
        ("ping_interval: '500ms', ping_max: 100", "compression { rtts: ['100ms', '1h'] }");
    let url = format!("nats://127.0.0.1:{}", relay.port);
    let (hub, leaf) = start_connected(pair.hub(pings, mode), pair.leaf_at(&url, pings, mode));
    for (delay, expected) in [(0, "s2_uncompressed"), (60, "s2_fast"), (0, "s2_uncompressed")] {
        relay.state.delay_ms.store(delay, SeqCst);
        wait_for_modes(&hub, &leaf, [expected; 2]);
    }
    check_both_ways(&hub, &leaf, "auto");
}

#[test]
fn bad_stream_closes_only_its_own_connection() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (hub, leaf) = pair.start();
    let chunk = |bytes: &[u8]| {
        let mut stream = s2::START.to_vec();
        s2::encode(bytes, s2::Level::Fast, &mut stream);
        stream
    };
    let mut bad_checksum = chunk(b"CONNECT {}\r\n");
    bad_checksum[s2::START.len() + 4] ^= 1;
    let streams = [
        b"CONNECT {}\r\n".to_vec(),
        bad_checksum,
        // Too large before authentication, as received and when decoded.
        vec![1, 0, 0, 0x10],
        chunk(&[b' '; 1 << 20]),
        // A raw chunk, which was not negotiated.
        vec![0x7f, 1, 0, 0],
    ];
    for (index, stream) in streams.into_iter().enumerate() {
        let mut peer = Client::dial(SocketAddr::from((Ipv4Addr::LOCALHOST, pair.port)));
        assert_eq!(peer.info()["compression"], "s2_auto");
        peer.stream()
            .write_all(&[b"INFO {\"compression\":\"s2_fast\"}\r\n", &*stream].concat())
            .unwrap();
        hub.wait_for_nth_log("s2: corrupt input", index);
    }
    let mut peer = Client::dial(SocketAddr::from((Ipv4Addr::LOCALHOST, pair.port)));
    peer.info();
    peer.send("INFO {\"compression\":\"gzip\"}\r\n");
    hub.wait_for_log("unsupported compression mode \"gzip\"");
    check_both_ways(&hub, &leaf, "after");
}

/// A server with no IO, its leaf connection and a client.
struct End(Server, ConnectionId, ConnectionId);

const NOW: Time = Time::UNIX_EPOCH;

fn linked_ends(top_level: &str, mode: &str) -> [End; 2] {
    let server = |seed, block: &str| {
        let options = format!("{top_level}\nleafnodes {{ {block} }}").parse().unwrap();
        Server::new(options, [seed; 32], NOW).unwrap()
    };
    let mut hub = server(1, &format!("port: 1, compression: {mode}"));
    let mut leaf = server(2, &format!("remotes: [{{ url: 'nats://h:1', compression: {mode} }}]"));
    let (address, dial) = ((Ipv4Addr::LOCALHOST, 1).into(), leaf.poll_dial().unwrap());
    let links = [hub.accept_leaf(address, NOW), leaf.handle_dialled(dial, address, NOW)];
    let mut ends = [(hub, links[0]), (leaf, links[1])].map(|(mut server, link)| {
        let client = server.accept(None, NOW);
        server.handle_input(
            client,
            b"CONNECT {\"verbose\":false,\"echo\":false}\r\nSUB a 1\r\n",
            NOW,
        );
        server.take_output(client, NOW);
        End(server, link, client)
    });
    while transfer(&mut ends, 1) {}
    ends
}

/// Lets each end write at most `limit` bytes to the other. Returns false if neither had any.
fn transfer(ends: &mut [End; 2], limit: usize) -> bool {
    let moved = [0, 1].map(|from| {
        let (End(server, link, _), mut bytes) = (&mut ends[from], Vec::new());
        server.write_with(*link, NOW, |offered| {
            let len = offered.len().min(limit - bytes.len());
            bytes.extend(&offered[..len]);
            Some(len)
        });
        let End(server, link, _) = &mut ends[1 - from];
        server.handle_input(*link, &bytes, NOW);
        !bytes.is_empty()
    });
    moved.contains(&true)
}

#[test]
fn stream_survives_writes_and_reads_that_end_at_any_byte() {
    for (seed, mode) in (1..).zip(["s2_auto", "s2_fast", "s2_better", "s2_best"]) {
        let (mut rng, mut ends) = (fastrand::Rng::with_seed(seed), linked_ends("", mode));
        let mut expected = Vec::new();
        for _ in 0..200 {
            let size = [0, 20, 3000, 600_000][rng.usize(..61) / 20];
            let word: String = (0..rng.usize(1..50)).map(|_| rng.alphanumeric()).collect();
            let payload = word.repeat(size / word.len());
            let End(server, _, client) = &mut ends[0];
            let rest = format!("{}\r\n{payload}\r\n", payload.len());
            server.handle_input(*client, format!("PUB a {rest}").as_bytes(), NOW);
            expected.extend(format!("MSG a 1 {rest}").bytes());
            let limit = 1 << rng.u32(..12);
            transfer(&mut ends, rng.usize(..=limit));
        }
        while transfer(&mut ends, 70_000) {}
        let End(server, _, client) = &mut ends[1];
        assert!(server.take_output(*client, NOW) == expected, "{mode}");
    }
}

#[test]
fn peer_that_stops_reading_is_closed_at_max_pending_with_a_readable_error() {
    for mode in ["s2_auto", "s2_fast"] {
        let mut ends = linked_ends("max_pending: 2MB", mode);
        let message = format!("PUB a 9000\r\n{}\r\n", "x".repeat(9000));
        for count in 0..300 {
            let End(server, _, client) = &mut ends[0];
            server.handle_input(*client, message.as_bytes(), NOW);
            if count == 20 {
                transfer(&mut ends, 50);
            }
        }
        assert_eq!(ends[0].0.stats().slow_consumers, 1, "{mode}");
        while transfer(&mut ends, 1000) {}
        let events: Vec<_> = std::iter::from_fn(|| ends[1].0.poll_event()).collect();
        assert!(format!("{events:?}").contains("Slow Consumer"), "{mode}: {events:?}");
    }
}
