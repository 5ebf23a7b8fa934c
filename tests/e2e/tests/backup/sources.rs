//! Mirrors and sources go on from where they were, when they or their origins are restored.

use natsd_e2e::{Api, Client, Process, Target, eventually};
use serde_json::{Value, json};

use crate::tool::{Backup, Tool};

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

/// A server, on which the stream `FAR` is in an account of its own.
struct Site(Process);

impl Site {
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

    /// Publishes to each subject, with that as the payload.
    fn publish(&self, subjects: &[&str]) {
        for subject in subjects {
            let mut client = self.client(subject.split('.').next().unwrap());
            assert_eq!(client.request(subject, subject).json()["error"], Value::Null);
        }
    }

    fn back_up(&self, stream: &str) -> Backup {
        Tool::new(self.client(stream)).back_up(stream, json!({}))
    }

    fn restore(&self, backup: &Backup) {
        let stream = backup.description["config"]["name"].as_str().unwrap();
        assert_eq!(Tool::new(self.client(stream)).restore(backup)["error"], Value::Null);
    }

    /// Waits until `stream` has all that is `expected`, and asserts that it has nothing else. A
    /// source copies in order, so any doubles come before the newest message of their origin.
    #[track_caller]
    fn assert_holds(&self, stream: &str, expected: &[&str]) {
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

fn assert_copies_move(from: Target) {
    let old = Site::start(from);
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
    old.assert_holds("ALL", &["FAR.1", "S.1", "S.2", "S.3", "T.1"]);
    old.assert_holds("SOME", &["S.1", "S.2", "T.1"]);
    old.assert_holds("CHAIN", &["S.1", "S.2", "S.3", "T.1"]);
    let names = ["S", "T", "FAR", "MIRROR", "ALL", "SOME", "CHAIN"];
    let mut backups = names.map(|name| old.back_up(name));

    for _origins_first in [true, false] {
        let mut new = Site::start(Target::Tokio);
        backups.iter().for_each(|backup| new.restore(backup));
        new.0.restart();
        new.client("S").request("S.1", "S.1 again");
        new.publish(&["S.4", "T.2", "FAR.2"]);
        let of_s_and_t = ["S.1", "S.1 again", "S.2", "S.3", "S.4", "T.1", "T.2"];
        new.assert_holds("ALL", &[&["FAR.1", "FAR.2"][..], &of_s_and_t].concat());
        new.assert_holds("SOME", &["S.1", "S.1 again", "S.2", "S.4", "T.1", "T.2"]);
        new.assert_holds("MIRROR", &of_s_and_t[..5]);
        new.assert_holds("CHAIN", &of_s_and_t);
        backups.reverse();
    }
}

#[test]
fn copies_that_are_restored_with_their_origins_in_either_order_double_nothing() {
    assert_copies_move(Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn copies_from_the_backups_of_nats_server_double_nothing() {
    assert_copies_move(Target::Reference);
}

/// A server on which `ALL` has copied the two messages of `S`.
fn with_two_copies(target: Target) -> Site {
    let site = Site::start(target);
    site.create_origin("S");
    site.create("ALL", json!({"sources": [{"name": "S"}]}));
    site.publish(&["S.1", "S.2"]);
    site.assert_holds("ALL", &["S.1", "S.2"]);
    site
}

#[test]
fn a_restored_source_that_holds_none_of_its_copies_does_not_fetch_them_again() {
    let (old, new) = (with_two_copies(Target::Tokio), Site::start(Target::Tokio));
    old.call("PURGE", "ALL");
    ["S", "ALL"].into_iter().for_each(|name| new.restore(&old.back_up(name)));
    new.publish(&["S.3"]);
    new.assert_holds("ALL", &["S.3"]);
}

#[test]
fn an_origin_that_is_set_back_by_a_restore_has_only_its_new_messages_copied() {
    let mut site = with_two_copies(Target::Tokio);
    let backup = site.back_up("S");
    site.publish(&["S.3", "S.4"]);
    site.assert_holds("ALL", &["S.1", "S.2", "S.3", "S.4"]);
    site.call("DELETE", "S");
    site.restore(&backup);
    site.0.restart();
    site.publish(&["S.5"]);
    site.assert_holds("ALL", &["S.1", "S.2", "S.3", "S.4", "S.5"]);
}

#[test]
fn an_origin_that_is_replaced_by_the_backup_of_an_older_stream_is_copied_whole() {
    let other = Site::start(Target::Tokio);
    other.create_origin("S");
    other.publish(&["S.a", "S.b"]);
    let mut site = with_two_copies(Target::Tokio);
    site.call("DELETE", "S");
    site.restore(&other.back_up("S"));
    site.0.restart();
    site.assert_holds("ALL", &["S.1", "S.2", "S.a", "S.b"]);
}

fn assert_new_origin_is_copied_whole(from: Target) {
    let (backup, new) = (with_two_copies(from).back_up("ALL"), Site::start(Target::Tokio));
    new.create_origin("S");
    new.publish(&["S.a", "S.b", "S.c"]);
    new.restore(&backup);
    new.assert_holds("ALL", &["S.1", "S.2", "S.a", "S.b", "S.c"]);
}

#[test]
fn a_restored_source_copies_a_new_origin_of_the_same_name_whole() {
    assert_new_origin_is_copied_whole(Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn a_source_from_a_backup_of_nats_server_copies_a_new_origin_whole() {
    assert_new_origin_is_copied_whole(Target::Reference);
}
