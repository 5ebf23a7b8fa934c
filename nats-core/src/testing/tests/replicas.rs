//! Every replica ends with what a model has, whatever a minority has gone through.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use data_encoding::BASE64;

use super::client::Cluster;
use super::seeds;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Trouble {
    /// The number of replicas changes.
    Scaling,
    /// Bits flip in the files of member 0.
    Damage,
    None,
}

struct Run {
    cluster: Cluster,
    storage: &'static str,
    replicas: usize,
    /// Each live message's subject and payload.
    messages: BTreeMap<u64, (String, String)>,
    last_seq: u64,
    erased: Vec<String>,
}

impl Run {
    fn new(seed: u64, storage: &'static str) -> Self {
        let (cluster, messages) = (Cluster::new(seed), BTreeMap::new());
        let mut run =
            Self { cluster, storage, replicas: 3, messages, last_seq: 0, erased: Vec::new() };
        let created = run.cluster.api("STREAM.CREATE.S", &run.config());
        assert!(created["error"].is_null(), "{created}");
        while run.last_seq < 30 {
            run.work();
        }
        run
    }

    fn config(&self) -> String {
        format!(
            r#"{{"name":"S","subjects":["s.*"],"storage":"{}","num_replicas":{},
            "max_msgs_per_subject":8,"duplicate_window":3600000000000}}"#,
            self.storage, self.replicas
        )
    }

    fn work(&mut self) {
        let Self { cluster, messages, .. } = self;
        let subject = format!("s.{}", cluster.rng.u8(..12));
        match cluster.rng.u8(..30) {
            0 if self.last_seq > 1 => {
                // An attempt that has timed out may take effect much later.
                let end = self.last_seq + 1;
                cluster.api("STREAM.PURGE.S", &format!(r#"{{"filter":"{subject}","seq":{end}}}"#));
                messages.retain(|_, (own, _)| *own != subject);
            }
            1 if !messages.is_empty() => {
                let seq = *messages.keys().nth(cluster.rng.usize(..messages.len())).unwrap();
                cluster.api("STREAM.MSG.DELETE.S", &format!(r#"{{"seq":{seq}}}"#));
                self.erased.push(messages.remove(&seq).unwrap().1);
            }
            _ => {
                self.last_seq += 1;
                let payload =
                    format!("<{}>{}", self.last_seq, "x".repeat(cluster.rng.usize(..300)));
                let ack = cluster.request(&subject, &self.last_seq.to_string(), &payload);
                assert_eq!(ack["seq"], self.last_seq, "{ack}");
                messages.insert(self.last_seq, (subject.clone(), payload));
                let same = Vec::from_iter(
                    messages.iter().filter(|(_, it)| it.0 == subject).map(|it| *it.0),
                );
                same.iter().rev().skip(8).for_each(|seq| drop(messages.remove(seq)));
            }
        }
    }

    fn work_for_a_while(&mut self) {
        (0..self.cluster.rng.usize(..40)).for_each(|_| self.work());
    }

    /// Troubles one member while the stream is used, and then lets it recover.
    fn trouble(&mut self, trouble: Trouble) {
        let (at, kind) = (self.cluster.rng.usize(..3), self.cluster.rng.u8(..6));
        super::std::eprintln!("trouble {kind} for member {at}");
        let network = &mut self.cluster.network;
        match kind {
            0 | 1 if trouble == Trouble::Scaling => {
                self.replicas = if self.replicas == 3 { 1 + usize::from(kind) } else { 3 };
                let response = self.cluster.api("STREAM.UPDATE.S", &self.config());
                assert!(response["error"].is_null(), "{response}");
            }
            _ if self.replicas < 3 => {}
            0 | 1 if trouble == Trouble::Damage => {
                network.server(0).crash();
                let disk = network.server(0).disk().clone();
                let files = Vec::from_iter(disk.files().into_iter().filter(|(name, bytes)| {
                    !bytes.is_empty()
                        && [".segment", ".log"].iter().any(|it| name.to_string().ends_with(it))
                }));
                let (name, bytes) = &files[self.cluster.rng.usize(..files.len())];
                let byte = self.cluster.rng.usize(..bytes.len());
                disk.damage(*name, |bytes| bytes[byte] ^= 4);
                network.server(0).restart();
            }
            0 | 2 => network.server(at).crash(),
            1 | 3 => (0..3).filter(|&other| other != at).for_each(|other| network.cut(at, other)),
            4 => network.server(at).disk().fail(self.cluster.rng.u64(..20), 3),
            _ if self.storage == "file" => {
                (0..3).for_each(|at| network.server(at).crash());
                (0..3).for_each(|at| network.server(at).restart());
            }
            _ => {}
        }
        self.work_for_a_while();
        self.cluster.network.heal();
        for at in 0..3 {
            let server = self.cluster.network.server(at);
            server.disk().fail(0, 0);
            if !server.is_running() {
                server.restart();
            }
        }
        self.work_for_a_while();
        self.cluster.network.advance(Duration::from_secs(3));
        self.cluster.settle("S", self.replicas);
    }

    /// Reads the whole stream through its present leader.
    fn check_leader(&mut self) {
        let mut found = BTreeMap::new();
        loop {
            let from = found.keys().next_back().map_or(1, |last| last + 1);
            let request = format!(r#"{{"seq":{from},"next_by_subj":"s.*"}}"#);
            let message = self.cluster.api("STREAM.MSG.GET.S", &request)["message"].take();
            let Some(seq) = message["seq"].as_u64() else { break };
            let data = BASE64.decode(message["data"].as_str().unwrap().as_bytes()).unwrap();
            let subject = message["subject"].as_str().unwrap().to_string();
            found.insert(seq, (subject, String::from_utf8(data).unwrap()));
        }
        assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(self.messages.keys()));
        assert!(found == self.messages);
        let old = self.cluster.rng.u64(1..=self.last_seq);
        assert_eq!(self.cluster.request("s.0", &old.to_string(), "")["seq"], old);
    }

    fn check_replicas(&mut self) {
        let info = self.cluster.settle("S", self.replicas);
        let others = info["replicas"].as_array().into_iter().flatten().map(|peer| &peer["name"]);
        self.check_leader();
        for name in others {
            let request = format!(r#"{{"placement":{{"preferred":{name}}}}}"#);
            let leads = (0..10).any(|_| {
                self.cluster.api("STREAM.LEADER.STEPDOWN.S", &request);
                self.cluster.settle("S", self.replicas)["leader"] == *name
            });
            assert!(leads, "{name} never leads: {:#?}", self.cluster.logs());
            self.check_leader();
        }
    }
}

fn run(seed: u64, storage: &'static str, trouble: Trouble) -> Run {
    super::std::eprintln!("seed {seed}");
    let mut run = Run::new(seed, storage);
    (0..6).for_each(|_| run.trouble(trouble));
    run.check_replicas();
    run
}

#[test]
fn replicas_agree_and_no_file_has_an_erased_message() {
    for seed in seeds(3) {
        let Run { mut cluster, erased, .. } = run(seed, "file", Trouble::None);
        cluster.network.advance(Duration::from_secs(5));
        for (name, bytes) in (0..3).flat_map(|at| cluster.network.server(at).disk().files()) {
            let holds = |text: &&String| memchr::memmem::find(&bytes, text.as_bytes()).is_some();
            assert_eq!(erased.iter().find(holds), None, "in {name}");
        }
    }
}

#[test]
fn replicas_agree_after_bits_have_flipped_on_one() {
    seeds(3).for_each(|seed| drop(run(seed, "file", Trouble::Damage)));
}

#[test]
fn file_replicas_agree_after_scaling() {
    seeds(2).for_each(|seed| drop(run(seed, "file", Trouble::Scaling)));
}

#[test]
fn memory_replicas_agree_after_scaling() {
    seeds(2).for_each(|seed| drop(run(seed, "memory", Trouble::Scaling)));
}

#[test]
fn erase_is_answered_only_once_no_live_member_has_the_message() {
    let mut cluster = Cluster::new(1);
    cluster.api("STREAM.CREATE.S", r#"{"name":"S","num_replicas":3}"#);
    cluster.request("S", "1", "the secret");
    let leader = cluster.settle("S", 3)["leader"].take();
    let slow = usize::from(leader == "n0");
    cluster.network.server(slow).pause_disk();
    assert_eq!(cluster.try_request("$JS.API.STREAM.MSG.DELETE.S", "", r#"{"seq":1}"#), None);
    cluster.network.server(slow).resume_disk();
    cluster.request("S", "2", "the secret");
    assert_eq!(cluster.api("STREAM.MSG.DELETE.S", r#"{"seq":2}"#)["success"], true);
    for (name, bytes) in (0..3).flat_map(|at| cluster.network.server(at).disk().files()) {
        assert_eq!(memchr::memmem::find(&bytes, b"the secret"), None, "in {name}");
    }
}

#[test]
fn leader_with_an_uncommitted_entry_gives_a_copy_to_the_follower_that_it_needs() {
    for storage in ["file", "memory"] {
        let mut run = Run::new(5, storage);
        let leader =
            run.cluster.settle("S", 3)["leader"].as_str().unwrap()[1..].parse::<usize>().unwrap();
        let (behind, lost) = ((leader + 1) % 3, (leader + 2) % 3);
        [leader, lost].into_iter().for_each(|other| run.cluster.network.cut(behind, other));
        (0..80).for_each(|_| run.work());
        run.cluster.network.advance(Duration::from_secs(2));
        run.cluster.network.cut(leader, lost);
        run.cluster.network.server(lost).crash();
        let server = run.cluster.network.server(leader);
        let client = server.connect();
        server.send(client, b"CONNECT {}\r\nPUB $JS.API.STREAM.PURGE.S 0\r\n\r\n");
        run.cluster.network.heal();
        run.cluster.api("STREAM.PURGE.S", "");
        run.messages.clear();
        (0..20).for_each(|_| run.work());
        run.cluster.network.server(lost).restart();
        run.check_replicas();
    }
}

#[test]
fn creations_that_share_an_entry_see_each_other() {
    let mut cluster = Cluster::new(2);
    cluster.api("STREAM.NAMES", "");
    let server = cluster.network.server(0);
    let (client, mut requests) = (server.connect(), String::from("CONNECT {}\r\n"));
    for number in 0..40 {
        let config = format!(r#"{{"name":"S{number}","subjects":["s.{}"]}}"#, number / 2);
        requests +=
            &format!("PUB $JS.API.STREAM.CREATE.S{number} {}\r\n{config}\r\n", config.len());
    }
    server.send(client, requests.as_bytes());
    cluster.network.advance(Duration::from_secs(1));
    assert_eq!(cluster.api("STREAM.LIST", "")["streams"].as_array().unwrap().len(), 20);
}
