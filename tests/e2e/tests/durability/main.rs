//! Durability of JetStream's files, with real processes on a real disk. `NATSD_KILLS` sets the
//! number of kills.

#[cfg(target_os = "linux")]
mod full_disk;
mod mixed_kills;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use natsd_e2e::{Api, Client, Launch, Message, Process, Target, on_every_runtime};
use serde_json::{Value, json};

on_every_runtime!(sigkill_loses_no_acked_publish_or_confirmed_ack);

fn launch(target: Target) -> Launch {
    target.launch().args(["-js", "-sd", "data"])
}

fn kills() -> u32 {
    std::env::var("NATSD_KILLS").map_or(6, |kills| kills.parse().unwrap())
}

fn add_stream(client: &mut Client, config: &Value) {
    client.ok(&format!("STREAM.CREATE.{}", config["name"].as_str().unwrap()), config.clone());
}

fn add_consumer(client: &mut Client, stream: &str, config: &Value) {
    let api = format!("CONSUMER.CREATE.{stream}.{}", config["name"].as_str().unwrap());
    client.ok(&api, json!({"stream_name": stream, "config": config}));
}

/// Every message of a stream, by sequence.
fn contents(server: &Process, stream: &str) -> BTreeMap<u64, Message> {
    let (mut client, name) = (server.client(), format!("reader{}", fastrand::u64(..)));
    client.subscribe("read 1");
    add_consumer(
        &mut client,
        stream,
        &json!({"name": name, "ack_policy": "none", "mem_storage": true}),
    );
    let mut messages = BTreeMap::new();
    loop {
        let before = messages.len();
        client.publish(
            &format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.{name} read"),
            r#"{"batch":500,"no_wait":true}"#,
        );
        let deliveries = std::iter::repeat_with(|| client.message()).take(500);
        messages.extend(
            deliveries.map_while(|message| Some((stream_seq_of(message.reply.as_ref()?), message))),
        );
        if messages.len() == before {
            return messages;
        }
    }
}

fn stream_seq_of(ack_subject: &str) -> u64 {
    ack_subject.rsplit('.').nth(3).unwrap().parse().unwrap()
}

/// Some payloads are large, so that checkpoints happen between the kills.
fn payload(number: u64) -> String {
    format!("{number:010}").repeat(if number.is_multiple_of(8) { 6000 } else { 3 })
}

/// A workload that publishes, pulls and acks concurrently, and records what the server confirmed.
#[derive(Default)]
struct Workload {
    published: u64,
    /// The payload number stored at each stream sequence.
    stored: BTreeMap<u64, u64>,
    confirmed: BTreeSet<u64>,
}

impl Workload {
    fn publish(&mut self, client: &mut Client) {
        self.published += 1;
        client.publish(&format!("log in.stored.{}", self.published), payload(self.published));
    }

    /// Records a received message, and sends the next publish, pull or ack.
    fn handle_message(&mut self, message: &Message, client: &mut Client) {
        if let Some(number) = message.subject.strip_prefix("in.stored.") {
            self.record_stored(message.json()["seq"].as_u64().unwrap(), number.parse().unwrap());
            self.publish(client);
            client.publish(
                "$JS.API.CONSUMER.MSG.NEXT.log.worker in.job.0",
                r#"{"batch":2,"no_wait":true}"#,
            );
        } else if let Some(seq) = message.subject.strip_prefix("in.confirmed.") {
            self.confirmed.insert(seq.parse().unwrap());
        } else if let Some(reply) = &message.reply {
            self.record_stored(stream_seq_of(reply), message.text()[..10].parse().unwrap());
            client.publish(&format!("{reply} in.confirmed.{}", stream_seq_of(reply)), "+ACK");
        }
    }

    fn record_stored(&mut self, seq: u64, number: u64) {
        assert_eq!(*self.stored.entry(seq).or_insert(number), number, "{seq} was used twice");
    }
}

fn sigkill_loses_no_acked_publish_or_confirmed_ack(target: Target) {
    let (mut server, mut rng) = (launch(target).start(), fastrand::Rng::with_seed(target as u64));
    let (mut client, mut workload) = (server.client(), Workload::default());
    add_stream(&mut client, &json!({"name": "log"}));
    // With a short ack wait, a lost ack shows up quickly as a redelivery.
    add_consumer(
        &mut client,
        "log",
        &json!({"name": "worker", "durable_name": "worker", "ack_policy": "explicit", "ack_wait": 200_000_000}),
    );
    for _ in 0..kills() {
        let (mut client, confirmed) = (server.client(), workload.confirmed.clone());
        client.subscribe("in.*.* 1");
        (0..50).for_each(|_| workload.publish(&mut client));
        for _ in 0..rng.u32(1..4000) {
            let message = client.message();
            assert!(
                message
                    .reply
                    .as_ref()
                    .is_none_or(|reply| !confirmed.contains(&stream_seq_of(reply)))
            );
            workload.handle_message(&message, &mut client);
        }
        server.restart();
        assert!(!server.log().contains("[ERR]"), "a kill is not damage");
    }
    let stored = contents(&server, "log");
    for (seq, &number) in &workload.stored {
        assert!(
            stored.get(seq).is_some_and(|message| message.text() == payload(number)),
            "{seq} is lost"
        );
    }
    assert!(!workload.confirmed.is_empty());
}

#[test]
fn corrupt_segment_is_logged_and_kept_and_other_messages_survive() {
    let mut server = launch(Target::Tokio).start();
    let mut client = server.client();
    add_stream(&mut client, &json!({"name": "log"}));
    for number in 1..=100 {
        client.request("log", format!("message {number:03} {}", "x".repeat(1000)));
    }
    assert!(server.stop().success());
    let segment = server.path("data/jetstream/1.segment");
    let mut bytes = fs::read(&segment).unwrap();
    let at = bytes.windows(11).position(|text| text == b"message 042").unwrap();
    bytes[at] ^= 1;
    fs::write(&segment, &bytes).unwrap();

    server.restart();
    server.wait_for_log("1.segment is damaged, and kept as 1.damaged");
    assert_eq!(fs::read(server.path("data/jetstream/1.damaged")).unwrap(), bytes);
    assert!(contents(&server, "log").into_keys().eq((1..=100).filter(|&seq| seq != 42)));
    let state = &server.client().ok("STREAM.INFO.log", json!({}))["state"];
    assert_eq!((&state["lost"]["msgs"], &state["last_seq"]), (&json!([42]), &json!(100)));
}

#[test]
fn second_server_on_same_store_dir_fails_startup() {
    let first = launch(Target::Tokio).start();
    let second = Target::Tokio
        .launch()
        .args(["-js", "-sd"])
        .args([first.path("data")])
        .expect_startup_failure();
    assert!(second.contains("is in use by another server"), "{second}");
    add_stream(&mut first.client(), &json!({"name": "log"}));
}

#[cfg(target_os = "linux")]
mod file_size_limit {
    use natsd_e2e::{Signal, eventually};
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    use super::*;

    /// Sets a running server's file size limit, like `ulimit -f`. `None` lifts the limit.
    fn limit_file_size(server: &Process, bytes: Option<u64>) {
        let Rlimit { maximum, .. } = getrlimit(Resource::Fsize);
        let limit = Rlimit { current: bytes.or(maximum), maximum };
        prlimit(Pid::from_raw(server.pid() as i32), Resource::Fsize, limit).unwrap();
    }

    #[test]
    fn store_file_at_size_limit_fails_publish_without_data_loss() {
        let mut server = launch(Target::Tokio).start();
        let mut client = server.client();
        add_stream(&mut client, &json!({"name": "log"}));
        limit_file_size(&server, Some(512 << 10));
        let mut stored = BTreeMap::new();
        let mut publish = |number: u64, size: usize| {
            let payload = format!("{number:010}").repeat(size / 10);
            let response = client.request("log", &payload).json();
            stored
                .extend(response["seq"].as_u64().filter(|&seq| seq > 0).map(|seq| (seq, payload)));
            response["error"]["description"].as_str().map(String::from)
        };
        for number in 0..100 {
            publish(number, 20_000);
        }
        eventually("the write error is logged", || {
            assert!(publish(100, 600_000).is_some());
            server.log().contains("File too large")
        });
        limit_file_size(&server, None);
        eventually("publishing resumes", || publish(101, 600_000).is_none());

        server.restart();
        let found = contents(&server, "log");
        assert!(found.keys().eq(stored.keys()));
        assert!(found.values().map(Message::text).eq(stored.values()));
    }

    #[test]
    fn log_file_at_size_limit_falls_back_to_stderr() {
        let server = launch(Target::Tokio).args(["-l", "server.log"]).spawn();
        let log = || fs::read_to_string(server.path("server.log")).unwrap_or_default();
        eventually("the server is ready", || log().contains("Server is ready"));
        limit_file_size(&server, Some(log().len() as u64));
        server.signal(Signal::USR1);
        server.wait_for_log("File log re-opened");
        server.client().barrier();
    }
}

/// System calls that some network and FUSE file systems do not support.
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod unsupported_calls {
    use libc::{EINVAL, EIO, ENOLCK, ENOSYS, ENOTSUP, SYS_fdatasync, SYS_flock, SYS_fsync};
    use natsd_e2e::jwt::Operator;
    use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

    use super::*;

    /// Runs `test` on a thread whose child processes get `errno` from the system call `call`. The
    /// server syncs directories with `fsync`, and files with `fdatasync`.
    fn with_failing(call: i64, errno: i32, test: impl FnOnce() + Send + 'static) {
        let (pass, fail) = (SeccompAction::Allow, SeccompAction::Errno(errno as u32));
        let arch = std::env::consts::ARCH.try_into().unwrap();
        let filter = SeccompFilter::new([(call, Vec::new())].into(), pass, fail, arch).unwrap();
        let thread = std::thread::spawn(move || {
            seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
            test();
        });
        thread.join().unwrap();
    }

    fn assert_stores_and_warns_once(warning: &str) {
        let mut server = launch(Target::Tokio).start();
        let mut client = server.client();
        add_stream(&mut client, &json!({"name": "log"}));
        client.request("log", "kept");
        assert!(server.stop().success());
        assert!(server.wait_for_log(warning).contains("[WRN]"));
        assert_eq!(server.log().matches(warning).count(), 1);
        assert!(!server.log().contains("[ERR]"));
        server.restart();
        assert_eq!(contents(&server, "log")[&1].text(), "kept");
    }

    #[test]
    fn unsupported_directory_fsync_only_warns() {
        for errno in [EINVAL, ENOTSUP, ENOSYS] {
            with_failing(SYS_fsync, errno, || assert_stores_and_warns_once("cannot sync folders"));
        }
    }

    #[test]
    fn unsupported_flock_only_warns() {
        for errno in [ENOLCK, EINVAL, ENOTSUP, ENOSYS] {
            with_failing(SYS_flock, errno, || assert_stores_and_warns_once("cannot lock files"));
        }
    }

    #[test]
    fn unsupported_fsync_of_resolver_directory_only_warns() {
        with_failing(SYS_fsync, EINVAL, || {
            let config = Operator::new().config("{ type: full, dir: jwt }", &[]);
            let server = Target::Tokio.config(config).start();
            assert!(server.path("jwt/natsd-format").exists());
            server.wait_for_log("cannot sync folders");
            assert_eq!(server.log().matches("cannot sync folders").count(), 1);
        });
    }

    #[test]
    fn other_syscall_errors_fail_startup_with_cause() {
        for (call, errno, cause) in [
            (SYS_fsync, EIO, "could not sync folder"),
            (SYS_flock, EIO, "could not lock storage directory"),
            (SYS_fdatasync, EINVAL, "could not sync: Invalid argument"),
        ] {
            with_failing(call, errno, move || {
                let log = launch(Target::Tokio).expect_startup_failure();
                assert!(log.contains(cause), "{log}");
            });
        }
    }
}

#[test]
fn stream_and_consumer_names_are_not_used_as_file_names() {
    let server = launch(Target::Tokio).start();
    let mut client = server.client();
    add_stream(&mut client, &json!({"name": "CON:~", "subjects": ["a"]}));
    add_consumer(&mut client, "CON:~", &json!({"name": "%2e%2e", "durable_name": "%2e%2e"}));
    let entries = fs::read_dir(server.path("data/jetstream")).unwrap();
    let names: BTreeSet<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(Vec::from_iter(names), ["0.catalog", "0.log", "0.reserve", "1.catalog", "lock"]);
}
