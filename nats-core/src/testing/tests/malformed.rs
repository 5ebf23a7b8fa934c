//! No message from another member makes a server panic or spin.

use alloc::format;
use alloc::string::ToString;
use core::time::Duration;

use fastrand::Rng;

use super::client::Cluster;
use super::seeds;

/// Changes a byte in some of the frames between members. Most results still decode, with a wrong
/// number or kind.
fn garble(mut bytes: &mut [u8], rng: &mut Rng) {
    while let Some(start) = memchr::memmem::find(bytes, b"RJS ") {
        let rest = &mut bytes[start + 4..];
        let Some(line) = memchr::memmem::find(rest, b"\r\n") else { return };
        let size = str::from_utf8(&rest[..line]).ok().and_then(|size| size.parse().ok());
        let Some((frame, after)) = size.and_then(|it| rest[line + 2..].split_at_mut_checked(it))
        else {
            return;
        };
        // A wrong header or first length only ends the exchange with that member.
        if frame.len() > 11 && rng.u8(..24) == 0 {
            let end = if rng.bool() { frame.len() } else { frame.len().min(64) };
            let byte = &mut frame[rng.usize(11..end)];
            *byte = [*byte ^ 1 << rng.u8(..8), byte.wrapping_add(1), byte.wrapping_sub(1), 0, 0x7f]
                [rng.usize(..5)];
        }
        bytes = after;
    }
}

#[test]
fn garbled_messages_from_members_panic_no_server() {
    let mut acknowledged = 0;
    for seed in seeds(12) {
        super::std::eprintln!("seed {seed}");
        let mut cluster = Cluster::new(seed);
        cluster.network.advance(Duration::from_secs(1));
        for round in 0..120_u32 {
            cluster.network.tamper = (round > 12).then_some(garble);
            let (name, at) = (["A", "B"][cluster.rng.usize(..2)], cluster.rng.usize(..3));
            let config = format!(
                r#"{{"name":"{name}","storage":"{}","num_replicas":{},"max_msgs":20}}"#,
                if name == "A" { "file" } else { "memory" },
                [1, 2, 3, 3, 3][cluster.rng.usize(..5)]
            );
            let consumer = format!(r#"{{"stream_name":"{name}","config":{{"durable_name":"c"}}}}"#);
            let (api, body) = match if round < 6 { 0 } else { cluster.rng.u8(..24) } {
                0 | 1 => (format!("STREAM.CREATE.{name}"), config),
                2 | 3 => (format!("STREAM.UPDATE.{name}"), config),
                4 => (format!("STREAM.LEADER.STEPDOWN.{name}"), "".into()),
                5 => (format!("CONSUMER.CREATE.{name}.c"), consumer),
                6 => (format!("CONSUMER.MSG.NEXT.{name}.c"), "3".into()),
                7 => (format!("STREAM.MSG.DELETE.{name}"), format!(r#"{{"seq":{}}}"#, round / 4)),
                8 => (["STREAM.LIST", "INFO", "STREAM.NAMES"][at].into(), "".into()),
                9 | 10 => {
                    cluster.network.server(at).crash();
                    cluster.network.server(at).restart();
                    continue;
                }
                _ => {
                    let ack = cluster.try_request(name, &round.to_string(), "hello");
                    acknowledged +=
                        u32::from(round > 12 && ack.is_some_and(|it| it["seq"].as_u64() > Some(0)));
                    continue;
                }
            };
            cluster.try_request(&format!("$JS.API.{api}"), "", &body);
        }
    }
    assert!(acknowledged > 0, "the garbling must leave some of the cluster working");
}
