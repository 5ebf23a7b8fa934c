//! Kills during checkpoints of many streams, purges that take many commits, and erases.

use std::collections::BTreeMap;
use std::fs;

use natsd_e2e::{Api, Client, Message, Process, Target, files_contain, on_every_runtime};
use serde_json::{Value, json};

use crate::{add_stream, kills, launch};

on_every_runtime!(sigkill_keeps_small_streams_and_leaves_no_purge_or_erase_half_done);

const SMALL_STREAMS: u64 = 100;

/// A purge of this many messages takes several steps.
const PURGED: u64 = 8000;

/// The number of operations that are in progress at once.
const WINDOW: usize = 40;

/// Each operation has a number, and its reply subject is `in.<kind>.<number>`. The maps have what
/// the server has confirmed since the last check.
struct Workload {
    rng: fastrand::Rng,
    last_number: u64,
    /// The sequence of each message in a small stream.
    stored: BTreeMap<u64, u64>,
    /// The number of messages in each small stream that have been checked.
    checked: BTreeMap<String, u64>,
    /// The last sequence of the stream `bulk`.
    bulk_seq: u64,
    /// Each purge whose messages are stored, and whether the purge is confirmed.
    purges: BTreeMap<u64, bool>,
    /// The sequence of each secret, and whether its erase is confirmed.
    erases: BTreeMap<u64, (u64, bool)>,
}

fn small_stream(number: u64) -> String {
    format!("small{}", number % SMALL_STREAMS)
}

fn secret(number: u64) -> String {
    format!("~secret {number}~")
}

impl Workload {
    fn start_operation(&mut self, client: &mut Client) {
        self.last_number += 1;
        let number = self.last_number;
        match self.rng.u32(..1000) {
            0..5 => client.publish(&format!("secrets in.secret.{number}"), secret(number)),
            // These fill the log, so that a checkpoint is running most of the time.
            5..400 => client.publish(&format!("bulk in.bulk.{number}"), [b'b'; 60_000]),
            _ => {
                let subjects = format!("{} in.small.{number}", small_stream(number));
                client.publish(&subjects, number.to_string());
            }
        }
    }

    fn start_purge(&mut self, client: &mut Client) {
        self.last_number += 1;
        let subject = format!("purged.{}", self.last_number);
        client.send(format!("PUB {subject} 0\r\n\r\n").repeat(PURGED as usize - 1));
        client.publish(&format!("{subject} in.filled.{}", self.last_number), "");
    }

    /// Records a response, and sends the request that follows from it.
    fn handle_response(&mut self, message: &Message, client: &mut Client) {
        let (kind, number) = message.subject["in.".len()..].split_once('.').unwrap();
        let (number, response): (u64, _) = (number.parse().unwrap(), message.json());
        assert_eq!(response["error"], Value::Null, "{kind} {number}");
        let seq = response["seq"].as_u64().unwrap_or(0);
        match kind {
            "small" => _ = self.stored.insert(number, seq),
            "bulk" => self.bulk_seq = seq,
            "filled" => {
                self.purges.insert(number, false);
                let request = json!({"filter": format!("purged.{number}")}).to_string();
                return client
                    .publish(&format!("$JS.API.STREAM.PURGE.purged in.purged.{number}"), request);
            }
            "purged" => {
                self.purges.insert(number, true);
                return self.start_purge(client);
            }
            "secret" => {
                self.erases.insert(number, (seq, false));
                let subjects = format!("$JS.API.STREAM.MSG.DELETE.secrets in.erased.{number}");
                return client.publish(&subjects, json!({"seq": seq}).to_string());
            }
            "erased" => self.erases.get_mut(&number).unwrap().1 = true,
            _ => panic!("unknown response {message:?}"),
        }
        self.start_operation(client);
    }

    fn assert_erased_from_files(&self, server: &Process) {
        let erased = self.erases.iter().filter(|(_, (_, is_erased))| *is_erased);
        let secrets: Vec<_> = erased.map(|(&number, _)| secret(number)).collect();
        assert!(!files_contain(&server.path("data/jetstream"), &secrets), "{secrets:?}");
    }

    fn assert_recovered(&mut self, client: &mut Client) {
        for (number, seq) in std::mem::take(&mut self.stored) {
            let stream = small_stream(number);
            let found = client
                .request(&format!("$JS.API.DIRECT.GET.{stream}"), json!({"seq": seq}).to_string());
            assert_eq!(found.text(), number.to_string(), "{stream} {seq}");
            self.checked.insert(stream, seq);
        }
        for (stream, &seq) in &self.checked {
            let state = &client.ok(&format!("STREAM.INFO.{stream}"), Value::Null)["state"];
            assert!(
                state["messages"] == state["last_seq"] && state["messages"].as_u64() >= Some(seq),
                "{state}"
            );
        }
        let bulk = client.ok("STREAM.INFO.bulk", Value::Null);
        assert!(bulk["state"]["last_seq"].as_u64() >= Some(self.bulk_seq), "{bulk}");

        let info = client.ok("STREAM.INFO.purged", json!({"subjects_filter": ">"}));
        for (number, &is_confirmed) in &self.purges {
            let left = info["state"]["subjects"][format!("purged.{number}")].as_u64().unwrap_or(0);
            assert!(left == 0 || left == PURGED && !is_confirmed, "purge {number} left {left}");
        }
        for (number, (seq, is_erased)) in std::mem::take(&mut self.erases) {
            let found =
                client.request("$JS.API.DIRECT.GET.secrets", json!({"seq": seq}).to_string());
            let is_intact = found.text() == secret(number);
            assert!(found.headers.contains(" 404 ") || is_intact && !is_erased, "{found:?}");
        }
    }
}

fn sigkill_keeps_small_streams_and_leaves_no_purge_or_erase_half_done(target: Target) {
    let mut server = launch(target).start();
    let mut client = server.client();
    for name in (0..SMALL_STREAMS).map(small_stream).chain(["secrets".into()]) {
        add_stream(&mut client, &json!({"name": name, "allow_direct": true}));
    }
    add_stream(&mut client, &json!({"name": "bulk", "max_bytes": 20 << 20}));
    add_stream(&mut client, &json!({"name": "purged", "subjects": ["purged.*"]}));
    let mut workload = Workload {
        rng: fastrand::Rng::with_seed(target as u64),
        last_number: 0,
        stored: BTreeMap::new(),
        checked: BTreeMap::new(),
        bulk_seq: 0,
        purges: BTreeMap::new(),
        erases: BTreeMap::new(),
    };
    for kill in 0..kills() {
        client.subscribe("in.*.* 1");
        workload.start_purge(&mut client);
        (0..WINDOW).for_each(|_| workload.start_operation(&mut client));
        let mut left = workload.rng.u32(1..1500);
        // Every other kill comes just after a purge has been requested.
        let mut awaits_purge = kill % 2 == 0;
        while left > 0 || awaits_purge {
            let message = client.message();
            workload.handle_response(&message, &mut client);
            left = left.saturating_sub(1);
            if left == 0 && awaits_purge && message.subject.starts_with("in.filled.") {
                (left, awaits_purge) = (workload.rng.u32(1..2 * WINDOW as u32), false);
            }
        }
        server.kill();
        assert!(!server.log().contains("[ERR]"), "a kill is not damage");
        workload.assert_erased_from_files(&server);
        server.restart();
        client = server.client();
        workload.assert_recovered(&mut client);
    }
    assert!(!server.log().contains("[ERR]"), "a kill is not damage");
    let mut files = fs::read_dir(server.path("data/jetstream")).unwrap();
    assert!(files.any(|file| file.unwrap().path().extension().is_some_and(|it| it == "segment")));
}
