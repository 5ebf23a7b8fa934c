//! Mirrors and sources resume at the right position after they or their origins are restored.

use natsd_e2e::nats_cli::{Backup, NatsCli};
use natsd_e2e::{Api, Client, Process, Target, eventually};
use serde_json::{Value, json};

const ACCOUNTS: &str = r#"
    jetstream { store_dir: data }
    no_auth_user: own
    accounts {
      OWN {
        jetstream: true
        users: [{user: own, password: x}]
        imports: [
          {service: {account: FAR, subject: "$JS.API.CONSUMER.>"}, to: "far.API.CONSUMER.>"}
          {service: {account: FAR, subject: "$JS.FC.>"}}
          {stream: {account: FAR, subject: "copies.>"}}
        ]
      }
      FAR {
        jetstream: true
        users: [{user: far, password: x}]
        exports: [{service: "$JS.API.CONSUMER.>"}, {service: "$JS.FC.>"}, {stream: "copies.>"}]
      }
    }
"#;

/// A server on which the stream `FAR` is in a separate account.
struct Fixture(Process);

impl Fixture {
    fn start(target: Target) -> Self {
        Self(target.config(ACCOUNTS).start())
    }

    fn client(&self, stream: &str) -> Client {
        self.0.log_in(if stream == "FAR" { "far" } else { "own" }, "x")
    }

    fn create(&self, stream: &str, mut config: Value) {
        config["name"] = stream.into();
        self.client(stream).ok(&format!("STREAM.CREATE.{stream}"), config);
    }

    fn create_origin(&self, stream: &str) {
        self.create(stream, json!({"subjects": [format!("{stream}.*")]}));
    }

    fn call(&self, verb: &str, stream: &str) -> Value {
        self.client(stream).ok(&format!("STREAM.{verb}.{stream}"), Value::Null)
    }

    /// Publishes to each subject, with the subject as the payload.
    fn publish(&self, subjects: &[&str]) {
        for subject in subjects {
            let mut client = self.client(subject.split('.').next().unwrap());
            assert_eq!(client.request(subject, subject).json()["error"], Value::Null);
        }
    }

    fn back_up(&self, stream: &str) -> Backup {
        NatsCli::new(self.client(stream)).back_up(stream, json!({}))
    }

    fn restore(&self, backup: &Backup) {
        let stream = backup.description["config"]["name"].as_str().unwrap();
        assert_eq!(NatsCli::new(self.client(stream)).restore(backup)["error"], Value::Null);
    }

    /// Waits until `stream` has all `expected` payloads, and asserts that it has no others. A
    /// source copies in order, so any duplicates arrive before the origin's newest message.
    #[track_caller]
    fn assert_payloads(&self, stream: &str, expected: &[&str]) {
        let (mut client, mut found) = (self.client(stream), Vec::new());
        let mut seq = 1;
        eventually(&format!("{stream} holds {expected:?}"), || {
            loop {
                let request = json!({"seq": seq, "next_by_subj": ">"});
                let message = &client.call(&format!("STREAM.MSG.GET.{stream}"), request)["message"];
                let Some(data) = message["data"].as_str() else { break };
                let payload = data_encoding::BASE64.decode(data.as_bytes()).unwrap();
                found.push(String::from_utf8(payload).unwrap());
                seq = message["seq"].as_u64().unwrap() + 1;
            }
            expected.iter().all(|payload| found.iter().any(|other| other == payload))
        });
        found.sort();
        assert_eq!(found, expected, "{stream}");
    }
}

fn assert_mirrors_and_sources_resume(from: Target) {
    let old = Fixture::start(from);
    ["S", "T", "FAR"].into_iter().for_each(|name| old.create_origin(name));
    let far = json!({"name": "FAR", "external": {"api": "far.API", "deliver": "copies"}});
    old.create("ALL", json!({"sources": [{"name": "S"}, {"name": "T"}, far]}));
    let renamed = json!([{"src": "T.*", "dest": "renamed.{{ wildcard(1) }}"}]);
    let some = json!([
        {"name": "S", "filter_subject": "S.1"},
        {"name": "S", "subject_transforms": [{"src": "S.2", "dest": "two"}, {"src": "S.4"}]},
        {"name": "T", "subject_transforms": renamed},
    ]);
    old.create("SOME", json!({"sources": some}));
    old.create("MIRROR", json!({"mirror": {"name": "S"}}));
    old.create(
        "CHAIN",
        json!({"sources": [{"name": "MIRROR"}, {"name": "ALL", "filter_subject": "T.*"}]}),
    );
    old.publish(&["S.1", "S.2", "S.3", "T.1", "FAR.1"]);
    old.assert_payloads("ALL", &["FAR.1", "S.1", "S.2", "S.3", "T.1"]);
    old.assert_payloads("SOME", &["S.1", "S.2", "T.1"]);
    old.assert_payloads("CHAIN", &["S.1", "S.2", "S.3", "T.1"]);
    let names = ["S", "T", "FAR", "MIRROR", "ALL", "SOME", "CHAIN"];
    let mut backups = names.map(|name| old.back_up(name));

    for _origins_first in [true, false] {
        let mut new = Fixture::start(Target::Tokio);
        backups.iter().for_each(|backup| new.restore(backup));
        new.0.restart();
        new.client("S").request("S.1", "S.1 again");
        new.publish(&["S.4", "T.2", "FAR.2"]);
        let from_s_and_t = ["S.1", "S.1 again", "S.2", "S.3", "S.4", "T.1", "T.2"];
        new.assert_payloads("ALL", &[&["FAR.1", "FAR.2"][..], &from_s_and_t].concat());
        new.assert_payloads("SOME", &["S.1", "S.1 again", "S.2", "S.4", "T.1", "T.2"]);
        new.assert_payloads("MIRROR", &from_s_and_t[..5]);
        new.assert_payloads("CHAIN", &from_s_and_t);
        backups.reverse();
    }
}

#[test]
fn mirrors_and_sources_restore_in_any_order_without_duplicates() {
    assert_mirrors_and_sources_resume(Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn mirrors_and_sources_from_go_server_backups_have_no_duplicates() {
    assert_mirrors_and_sources_resume(Target::Reference);
}

/// A server on which `ALL` has sourced the two messages of `S`.
fn with_two_sourced_messages(target: Target) -> Fixture {
    let fixture = Fixture::start(target);
    fixture.create_origin("S");
    fixture.create("ALL", json!({"sources": [{"name": "S"}]}));
    fixture.publish(&["S.1", "S.2"]);
    fixture.assert_payloads("ALL", &["S.1", "S.2"]);
    fixture
}

#[test]
fn restored_purged_source_does_not_refetch_messages() {
    let (old, new) = (with_two_sourced_messages(Target::Tokio), Fixture::start(Target::Tokio));
    old.call("PURGE", "ALL");
    ["S", "ALL"].into_iter().for_each(|name| new.restore(&old.back_up(name)));
    new.publish(&["S.3"]);
    new.assert_payloads("ALL", &["S.3"]);
}

#[test]
fn only_new_messages_are_sourced_after_origin_is_rolled_back() {
    let mut fixture = with_two_sourced_messages(Target::Tokio);
    let backup = fixture.back_up("S");
    fixture.publish(&["S.3", "S.4"]);
    fixture.assert_payloads("ALL", &["S.1", "S.2", "S.3", "S.4"]);
    fixture.call("DELETE", "S");
    fixture.restore(&backup);
    fixture.0.restart();
    fixture.publish(&["S.5"]);
    fixture.assert_payloads("ALL", &["S.1", "S.2", "S.3", "S.4", "S.5"]);
}

#[test]
fn origin_replaced_by_backup_of_older_stream_is_sourced_from_start() {
    let other = Fixture::start(Target::Tokio);
    other.create_origin("S");
    other.publish(&["S.a", "S.b"]);
    let mut fixture = with_two_sourced_messages(Target::Tokio);
    fixture.call("DELETE", "S");
    fixture.restore(&other.back_up("S"));
    fixture.0.restart();
    fixture.assert_payloads("ALL", &["S.1", "S.2", "S.a", "S.b"]);
}

fn assert_recreated_origin_is_read_from_start(from: Target) {
    let (backup, new) =
        (with_two_sourced_messages(from).back_up("ALL"), Fixture::start(Target::Tokio));
    new.create_origin("S");
    new.publish(&["S.a", "S.b", "S.c"]);
    new.restore(&backup);
    new.assert_payloads("ALL", &["S.1", "S.2", "S.a", "S.b", "S.c"]);
}

#[test]
fn restored_source_reads_recreated_origin_from_start() {
    assert_recreated_origin_is_read_from_start(Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn source_from_go_server_backup_reads_recreated_origin_from_start() {
    assert_recreated_origin_is_read_from_start(Target::Reference);
}
