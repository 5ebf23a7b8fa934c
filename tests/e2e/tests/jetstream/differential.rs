//! Differential test: generated JetStream sessions get the same replies from natsd and from the Go
//! server.
//!
//! `JETSTREAM_SESSIONS` sets the number of sessions, and `JETSTREAM_SEED` the first seed.

use std::time::{Duration, Instant};

use fastrand::Rng;
use natsd_e2e::{Client, Message, Target, WAIT_TIMEOUT};
use serde_json::{Map, Value, json};

use crate::support::{self, Api, status};

const STEPS: usize = 120;
const SUBJECTS: [&str; 4] = ["s.a.x", "s.a.y", "s.b.x", "s.c"];
const FILTERS: [&str; 6] = ["s.a.x", "s.a.*", "s.*.x", "s.c", "s.>", "s.none"];
const CONSUMERS: [&str; 2] = ["c", "d"];

#[test]
#[ignore = "needs nats-server"]
fn generated_session_replies_match_go_server() {
    run_sessions(|session| {
        session.configure_stream("CREATE");
        (0..STEPS).for_each(|_| session.step());
    });
}

#[test]
#[ignore = "needs nats-server"]
fn generated_config_validation_matches_go_server() {
    run_sessions(|session| {
        for _ in 0..STEPS / 10 {
            let verb = pick(&mut session.rng, &["CREATE", "UPDATE"]);
            let config = random_stream_config(&mut session.rng);
            session.request(&format!("STREAM.{verb}.S"), &config);
            for _ in 0..9 {
                let (name, request) =
                    (pick(&mut session.rng, &CONSUMERS), random_consumer_request(&mut session.rng));
                session.request(&format!("CONSUMER.CREATE.S.{name}"), &request);
            }
        }
    });
}

fn run_sessions(run: impl Fn(&mut Session)) {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let servers = [Target::Tokio, Target::Reference].map(support::start);
    let (first, count) = (number("JETSTREAM_SEED", 0), number("JETSTREAM_SESSIONS", 30));
    for seed in first..first + count {
        let clients = servers.each_ref().map(|server| server.client());
        let mut session = Session {
            clients,
            rng: Rng::with_seed(seed),
            ack_subjects: Vec::new(),
            mode: [Mode::Purges, Mode::Removals, Mode::AckAll][seed as usize % 3],
            log: vec![format!("seed {seed}")],
        };
        run(&mut session);
        session.request("STREAM.DELETE.S", &json!({}));
    }
}

fn pick<T: Clone>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}

/// A random object. Each of `fields` is included with probability 1/`rarity`, with one of its
/// listed values.
fn random_fields(rng: &mut Rng, rarity: u8, fields: Value) -> Map<String, Value> {
    let fields = fields.as_object().unwrap().iter();
    let chosen = |(name, values): (&String, &Value)| {
        (rng.u8(..rarity) == 0).then(|| (name.clone(), pick(rng, values.as_array().unwrap())))
    };
    fields.filter_map(chosen).collect()
}

fn random_stream_config(rng: &mut Rng) -> Value {
    let (milli, second) = (1_000_000, 1_000_000_000_i64);
    let fields = json!({
        "name": ["T", ""], "pedantic": [true], "description": ["text"], "metadata": [{"Key": "v"}],
        "subjects": [["s.>"], ["s.*", "s.a"], ["a..b"], [">"], ["$JS.API.x"], ["$SYS.x"], ["s.a", "s.a"]],
        "retention": ["interest", "workqueue"], "storage": ["memory"], "discard": ["new"],
        "max_msgs": [-5, 0, 5], "max_bytes": [-2, 4096], "max_msgs_per_subject": [-3, 2],
        "max_consumers": [1], "num_replicas": [-1, 1, 3, 9], "no_ack": [true], "first_seq": [7],
        "max_age": [-1, milli, 60 * second], "duplicate_window": [-1, milli, 30 * second, 900 * second],
        "discard_new_per_subject": [true], "sealed": [true], "deny_delete": [true], "deny_purge": [true],
        "allow_rollup_hdrs": [true], "allow_msg_ttl": [true], "mirror_direct": [true], "compression": ["s2"],
        "subject_delete_marker_ttl": [-1, milli, second], "persist_mode": ["async", "default"],
        "consumer_limits": [{"max_ack_pending": 5}, {"inactive_threshold": 90 * second}],
        "subject_transform": [{"src": "s.*", "dest": "t.$1"}, {"src": "a..b", "dest": "c"}, {"dest": "t.>"}],
        "republish": [{"dest": "r.>"}, {"src": "s.>", "dest": "s.>"}, {"src": "s.*", "dest": "r.$2"}],
        "placement": [{}, {"preferred": "x"}],
    });
    let mut config = random_fields(rng, 14, fields);
    config.entry("name").or_insert("S".into());
    config.into()
}

fn random_consumer_request(rng: &mut Rng) -> Value {
    let (milli, minute) = (1_000_000, 60_000_000_000_i64);
    let fields = json!({
        "durable_name": ["c", "d", "a*"], "description": ["text"], "metadata": [{"Key": "v"}],
        "deliver_policy": ["last", "new", "by_start_sequence", "by_start_time", "last_per_subject"],
        "opt_start_seq": [3], "opt_start_time": ["2020-01-02T03:04:05.06Z"],
        "ack_policy": ["all", "explicit", "flow_control"], "ack_wait": [-1, minute], "max_deliver": [-4, 1, 3],
        "backoff": [[minute, 2 * minute], [-1]], "filter_subject": ["s.a", "a..b"],
        "filter_subjects": [["s.a", "s.b"], ["s.*", "s.a"], [""]], "replay_policy": ["original"],
        "rate_limit_bps": [1000], "sample_freq": ["50%"], "max_waiting": [-1, 3], "max_ack_pending": [-7, 2, 2000],
        "flow_control": [true], "headers_only": [true], "max_batch": [-1, 5], "max_expires": [1, minute],
        "deliver_subject": ["to", "to.too", "to.*", "s.a", "S"], "deliver_group": ["g"], "idle_heartbeat": [milli, minute],
        "inactive_threshold": [minute, 5 * minute], "num_replicas": [-1, 1, 2], "mem_storage": [true],
        "priority_groups": [["g"], [""], ["no spaces"]], "priority_timeout": [minute],
        "priority_policy": ["overflow", "pinned_client", "prioritized"],
    });
    let mut config = random_fields(rng, 14, fields);
    // The Go server applies the default threshold only to some consumers, and then compares the
    // stored configuration with the request.
    config.entry("inactive_threshold").or_insert(minute.into());
    let mut request =
        random_fields(rng, 4, json!({"action": ["create", "update"], "pedantic": [true]}));
    request.extend([("stream_name".into(), "S".into()), ("config".into(), config.into())]);
    request.into()
}

struct Session {
    /// The client of natsd, and the client of the Go server.
    clients: [Client; 2],
    rng: Rng,
    /// The ack subjects of deliveries, from both servers.
    ack_subjects: Vec<[String; 2]>,
    log: Vec<String>,
    mode: Mode,
}

/// The extra operations that a session includes. Combining them would hit deliberate differences
/// between the servers.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// After a purge, the Go server reports positions and ack floors that depend on how far it had
    /// searched, and miscounts for `last_per_subject`. These sessions purge, and leave those out.
    Purges,
    /// Messages are deleted from the middle of the stream, and consumers use `last_per_subject`.
    Removals,
    /// With `AckAll`, the Go server drops all pending acks before a removed message, and ignores
    /// older acks after a redelivery. These sessions therefore remove messages only in order, and
    /// never redeliver.
    AckAll,
}

impl Session {
    fn step(&mut self) {
        let (name, filter, seq) =
            (pick(&mut self.rng, &CONSUMERS), pick(&mut self.rng, &FILTERS), self.rng.u64(..25));
        match self.rng.u8(..40) {
            0..14 => self.publish(seq),
            14..20 => self.pull(name),
            20..27 => self.acknowledge(),
            27..30 => self.configure_consumer(name),
            30 => {
                self.ack_subjects.retain(|[ack_subject, _]| {
                    !ack_subject.starts_with(&format!("$JS.ACK.S.{name}."))
                });
                self.request(&format!("CONSUMER.DELETE.S.{name}"), &json!({}));
            }
            31 => self.configure_stream("UPDATE"),
            32 if self.mode == Mode::Purges => {
                let request =
                    random_fields(&mut self.rng, 2, json!({"filter": [filter], "keep": [1, 3]}));
                self.request("STREAM.PURGE.S", &request.into());
            }
            33 if self.mode != Mode::AckAll => {
                self.request("STREAM.MSG.DELETE.S", &json!({"seq": seq, "no_erase": true}))
            }
            34 => self.request("STREAM.INFO.S", &json!({"subjects_filter": filter})),
            35 | 36 => {
                let fields =
                    json!({"seq": [seq], "last_by_subj": [filter], "next_by_subj": [filter]});
                let request = random_fields(&mut self.rng, 2, fields);
                self.request("STREAM.MSG.GET.S", &request.into());
            }
            _ => self.direct_get(seq, filter),
        }
        self.await_same_state();
    }

    fn configure_stream(&mut self, verb: &str) {
        let fields = json!({
            "max_msgs": [3, 10], "max_bytes": [600], "max_msgs_per_subject": [1, 2], "max_msg_size": [70],
            "discard": ["new"], "storage": ["memory"],
            "retention": [if verb == "CREATE" { "interest" } else { "limits" }, "workqueue"],
        });
        let mut config = random_fields(&mut self.rng, 3, fields);
        if self.mode == Mode::AckAll {
            config.remove("max_msgs_per_subject");
        }
        let always = json!({"name": "S", "subjects": ["s.>"], "allow_direct": true, "allow_rollup_hdrs": true});
        config.extend(always.as_object().unwrap().clone());
        self.request(&format!("STREAM.{verb}.S"), &config.into());
    }

    fn configure_consumer(&mut self, name: &str) {
        let fields = json!({
            "deliver_policy": ["last", "new", if self.mode == Mode::Purges { "all" } else { "last_per_subject" }],
            "ack_policy": ["explicit", "none"],
            "filter_subject": FILTERS, "max_ack_pending": [50], "headers_only": [true],
        });
        let mut config = random_fields(&mut self.rng, 3, fields);
        let default_policy = if self.mode == Mode::AckAll { "all" } else { "explicit" };
        config.entry("ack_policy").or_insert(default_policy.into());
        config.extend([
            ("durable_name".into(), name.into()),
            ("ack_wait".into(), 3_600_000_000_000_i64.into()),
        ]);
        self.request(
            &format!("CONSUMER.CREATE.S.{name}"),
            &json!({"stream_name": "S", "config": config, "action": "create"}),
        );
    }

    fn publish(&mut self, seq: u64) {
        let fields = json!({
            "Nats-Msg-Id": ["1", "2", "3"], "Nats-Expected-Stream": ["S", "T"],
            "Nats-Rollup": if self.mode == Mode::Purges { ["sub", "all"] } else { ["odd"; 2] },
            "Nats-Expected-Last-Sequence": [seq.to_string()], "Nats-Expected-Last-Msg-Id": ["1"],
            "Nats-Expected-Last-Subject-Sequence": ["0", seq.to_string()], "Nats-TTL": ["5s"], "Own": ["text"],
        });
        let line =
            |(name, value): (String, Value)| format!("{name}: {}\r\n", value.as_str().unwrap());
        let lines: String =
            random_fields(&mut self.rng, 20, fields).into_iter().map(line).collect();
        let (subject, payload) = (pick(&mut self.rng, &SUBJECTS), "x".repeat(self.rng.usize(..40)));
        self.exchange([subject; 2], &lines, &payload, 1);
    }

    fn pull(&mut self, name: &str) {
        let (subject, batch) =
            (format!("$JS.API.CONSUMER.MSG.NEXT.S.{name}"), self.rng.usize(1..5));
        let [ours, theirs] = self.exchange(
            [&subject; 2],
            "",
            &json!({"batch": batch, "no_wait": true}).to_string(),
            batch,
        );
        let info = self.clients[0].call(&format!("CONSUMER.INFO.S.{name}"), json!({}));
        let ack_subjects = ours
            .into_iter()
            .zip(theirs)
            .filter_map(|(ours, theirs)| Some([ours.reply?, theirs.reply?]));
        self.ack_subjects.extend(ack_subjects.filter(|_| info["config"]["ack_policy"] != "none"));
    }

    fn acknowledge(&mut self) {
        if !self.ack_subjects.is_empty() {
            let [ours, theirs] =
                self.ack_subjects.swap_remove(self.rng.usize(..self.ack_subjects.len()));
            let nak = if self.mode == Mode::AckAll { "+ACK" } else { "-NAK" };
            let ack = pick(&mut self.rng, &["+ACK", "+ACK", "", nak, "+TERM", "+WPI"]);
            self.exchange([&ours, &theirs], "", ack, 1);
        }
    }

    fn direct_get(&mut self, seq: u64, filter: &str) {
        let fields = json!({
            "seq": [seq], "last_by_subj": [filter], "next_by_subj": [filter], "batch": [1, 3], "multi_last": [[filter]],
        });
        let request = random_fields(&mut self.rng, 3, fields);
        let has_end = request.contains_key("batch") || request.contains_key("multi_last");
        self.exchange(
            ["$JS.API.DIRECT.GET.S"; 2],
            "",
            &Value::from(request).to_string(),
            if has_end { usize::MAX } else { 1 },
        );
    }

    fn request(&mut self, subject: &str, request: &Value) {
        self.exchange([&format!("$JS.API.{subject}"); 2], "", &request.to_string(), 1);
    }

    /// Sends one message to each server, and compares the replies: at most `max_replies`, ending
    /// early at a status message.
    fn exchange(
        &mut self,
        subjects: [&str; 2],
        fields: &str,
        payload: &str,
        max_replies: usize,
    ) -> [Vec<Message>; 2] {
        self.log.push(format!("{} {fields:?} {payload}", subjects[0]));
        let headers =
            if fields.is_empty() { String::new() } else { format!("NATS/1.0\r\n{fields}\r\n") };
        let (inbox, sizes) =
            (format!("in.{}", self.log.len()), (headers.len(), headers.len() + payload.len()));
        let replies = [0, 1].map(|side| {
            let client = &mut self.clients[side];
            client.send(format!(
                "SUB {inbox} 1\r\nHPUB {} {inbox} {} {}\r\n{headers}{payload}\r\n",
                subjects[side], sizes.0, sizes.1
            ));
            let mut replies: Vec<Message> = Vec::new();
            while replies.len() < max_replies
                && replies.last().is_none_or(|last| status(last).is_empty())
            {
                replies.push(client.message());
            }
            client.send("UNSUB 1\r\n");
            replies
        });
        self.assert_same(
            replies
                .each_ref()
                .map(|replies| replies.iter().map(|it| normalize(it, self.mode)).collect()),
        );
        replies
    }

    /// The Go server updates its consumers in the background. natsd does so before it replies, so
    /// this waits for the Go server to reach natsd's state.
    fn await_same_state(&mut self) {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        loop {
            let states = self.clients.each_mut().map(|client| {
                let mut state = json!([
                    client.call("STREAM.INFO.S", json!({})),
                    client.call("CONSUMER.LIST.S", json!({}))
                ]);
                remove_variable_fields(&mut state, self.mode);
                state
            });
            if states[0] == states[1] || Instant::now() > deadline {
                return self.assert_same(states);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn assert_same(&self, [ours, theirs]: [Value; 2]) {
        assert!(ours == theirs, "{}\n\n{}", self.log.join("\n"), difference("", &ours, &theirs));
    }
}

/// Describes the first difference between two values.
fn difference(path: &str, ours: &Value, theirs: &Value) -> String {
    let inner = match (ours, theirs) {
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => a
            .iter()
            .zip(b)
            .enumerate()
            .find(|(_, (a, b))| a != b)
            .map(|(at, (a, b))| (at.to_string(), a, b)),
        (Value::Object(a), Value::Object(b)) if a.keys().eq(b.keys()) => a
            .iter()
            .zip(b.values())
            .find(|((_, a), b)| a != b)
            .map(|((key, a), b)| (key.clone(), a, b)),
        _ => None,
    };
    match inner {
        Some((step, ours, theirs)) => difference(&format!("{path}/{step}"), ours, theirs),
        None => format!("at {path}\nnatsd: {ours}\n   Go: {theirs}"),
    }
}

/// A message as JSON, without its timestamps.
fn normalize(message: &Message, mode: Mode) -> Value {
    let mut payload =
        serde_json::from_slice(&message.payload).unwrap_or_else(|_| Value::from(message.text()));
    remove_variable_fields(&mut payload, mode);
    let headers: Vec<_> =
        message.headers.lines().filter(|line| !line.starts_with("Nats-Time-Stamp")).collect();
    let ack_subject =
        message.reply.iter().flat_map(|reply| reply.split('.')).filter(|token| token.len() < 19);
    json!({"subject": message.subject, "receipt": ack_subject.collect::<Vec<_>>(), "headers": headers, "payload": payload})
}

fn remove_variable_fields(value: &mut Value, mode: Mode) {
    match value {
        Value::Array(items) => {
            items.iter_mut().for_each(|inner| remove_variable_fields(inner, mode))
        }
        Value::Object(fields) => {
            let variable =
                ["ts", "created", "time", "first_ts", "last_ts", "last_active", "leader"];
            fields.retain(|name, _| {
                !(variable.contains(&name.as_str())
                    || mode == Mode::Purges && (name == "stream_seq" || name == "ack_floor"))
            });
            fields.values_mut().for_each(|inner| remove_variable_fields(inner, mode));
        }
        _ => {}
    }
}
