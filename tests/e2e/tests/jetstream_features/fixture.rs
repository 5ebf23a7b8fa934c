//! A JetStream server with a client, and helpers to publish to and read its streams.

use std::collections::BTreeMap;

pub(crate) use natsd_e2e::error_code as code;
use natsd_e2e::{Api, Client, Launch, Process, Target, eventually};
use serde_json::{Value, json};

pub(crate) const CONFIG: &str = "jetstream { store_dir: data }\n";

pub(crate) type Headers<'a> = &'a [(&'a str, &'a str)];

/// A JetStream server, and a client connected to it.
pub(crate) struct Fixture {
    pub(crate) server: Process,
    pub(crate) client: Client,
}

/// A message in a stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct StoredMessage {
    pub(crate) seq: u64,
    pub(crate) subject: String,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) data: String,
    pub(crate) time: String,
}

impl Fixture {
    pub(crate) fn start(target: Target) -> Self {
        Self::with_config(target, CONFIG)
    }

    pub(crate) fn with_config(target: Target, config: &str) -> Self {
        Self::from_launch(target.config(config))
    }

    pub(crate) fn from_launch(launch: Launch) -> Self {
        let server = launch.start();
        Self { client: server.client(), server }
    }

    /// A server with the stream `S` on the subjects `s.>`, with `settings` added to its
    /// configuration.
    pub(crate) fn with_stream(target: Target, settings: Value) -> Self {
        let mut fixture = Self::start(target);
        fixture.create_with_subjects("S", settings);
        fixture
    }

    /// Kills the server, and starts it again.
    pub(crate) fn restart(&mut self) {
        self.server.restart();
        self.client = self.server.client();
    }

    #[track_caller]
    pub(crate) fn create(&mut self, name: &str, mut settings: Value) -> Value {
        settings["name"] = name.into();
        self.ok(&format!("STREAM.CREATE.{name}"), settings)
    }

    /// Creates a stream on the subjects that start with its name in lower case.
    #[track_caller]
    pub(crate) fn create_with_subjects(&mut self, name: &str, mut settings: Value) {
        settings["subjects"] = json!([format!("{}.>", name.to_lowercase())]);
        self.create(name, settings);
    }

    #[track_caller]
    pub(crate) fn update(&mut self, name: &str, mut settings: Value) -> Value {
        settings["name"] = name.into();
        self.ok(&format!("STREAM.UPDATE.{name}"), settings)
    }

    #[track_caller]
    pub(crate) fn info(&mut self, stream: &str) -> Value {
        self.ok(&format!("STREAM.INFO.{stream}"), Value::Null)
    }

    /// Publishes without waiting for an ack.
    pub(crate) fn publish_no_wait(
        &mut self,
        subject_and_reply: &str,
        headers: Headers,
        payload: &str,
    ) {
        self.client.publish_with(subject_and_reply, headers, payload);
    }

    /// Publishes, and returns the reply as JSON, or null if the reply is empty.
    #[track_caller]
    pub(crate) fn publish(&mut self, subject: &str, headers: Headers, payload: &str) -> Value {
        self.client.send("SUB answer answer\r\n");
        self.publish_no_wait(&format!("{subject} answer"), headers, payload);
        let response = self.client.message();
        self.client.send("UNSUB answer\r\n");
        assert_eq!(response.headers, "");
        if response.payload.is_empty() { Value::Null } else { response.json() }
    }

    /// Publishes to each subject, with the subject as the payload, and waits for the acks.
    #[track_caller]
    pub(crate) fn fill(&mut self, subjects: &[&str]) {
        for subject in subjects {
            assert_eq!(self.publish(subject, &[], subject)["error"], Value::Null);
        }
    }

    /// All messages in a stream.
    pub(crate) fn contents(&mut self, stream: &str) -> Vec<StoredMessage> {
        let mut found: Vec<StoredMessage> = Vec::new();
        loop {
            let request =
                json!({"seq": found.last().map_or(1, |it| it.seq + 1), "next_by_subj": ">"});
            let message = self.call(&format!("STREAM.MSG.GET.{stream}"), request)["message"].take();
            let Some(seq) = message["seq"].as_u64() else {
                return found;
            };
            let text = |field: &str| message[field].as_str().unwrap_or_default().to_owned();
            let decode = |field| {
                String::from_utf8(data_encoding::BASE64.decode(text(field).as_bytes()).unwrap())
                    .unwrap()
            };
            let field =
                |line: &str| line.split_once(": ").map(|(name, value)| (name.into(), value.into()));
            let headers = decode("hdrs").lines().filter_map(field).collect();
            found.push(StoredMessage {
                seq,
                subject: text("subject"),
                headers,
                data: decode("data"),
                time: text("time"),
            });
        }
    }

    /// Waits until `field` of the stream's state equals `value`.
    #[track_caller]
    pub(crate) fn wait_for_state(&mut self, stream: &str, field: &str, value: u64) {
        let what = format!("{field} of {stream} is {value}");
        eventually(&what, || self.info(stream)["state"][field] == value);
    }

    /// Waits until a stream has exactly `count` messages, and returns them.
    #[track_caller]
    pub(crate) fn wait_for_messages(&mut self, stream: &str, count: u64) -> Vec<StoredMessage> {
        self.wait_for_state(stream, "messages", count);
        self.contents(stream)
    }
}

impl Api for Fixture {
    #[track_caller]
    fn call(&mut self, subject: &str, request: Value) -> Value {
        self.client.call(subject, request)
    }
}

pub(crate) fn payloads(messages: &[StoredMessage]) -> Vec<&str> {
    messages.iter().map(|message| message.data.as_str()).collect()
}

pub(crate) fn seqs_and_subjects(messages: &[StoredMessage]) -> Vec<(u64, &str)> {
    messages.iter().map(|message| (message.seq, message.subject.as_str())).collect()
}
