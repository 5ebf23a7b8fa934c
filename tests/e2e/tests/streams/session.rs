use std::collections::BTreeMap;

pub(crate) use natsd_e2e::error_code as code;
use natsd_e2e::{Api, Client, Launch, Process, Target, eventually};
use serde_json::{Value, json};

pub(crate) const CONFIG: &str = "jetstream { store_dir: data }\n";

pub(crate) type Headers<'a> = &'a [(&'a str, &'a str)];

/// A server, and a client of its JetStream.
pub(crate) struct Session {
    pub(crate) server: Process,
    pub(crate) client: Client,
}

/// A message in a stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Stored {
    pub(crate) seq: u64,
    pub(crate) subject: String,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) data: String,
    pub(crate) time: String,
}

impl Session {
    pub(crate) fn start(target: Target) -> Self {
        Self::with_config(target, CONFIG)
    }

    pub(crate) fn with_config(target: Target, config: &str) -> Self {
        Self::on(target.config(config))
    }

    pub(crate) fn on(launch: Launch) -> Self {
        let server = launch.start();
        Self { client: server.client(), server }
    }

    /// A server with the stream `S` on the subjects `s.>`, which has `settings` besides.
    pub(crate) fn with_stream(target: Target, settings: Value) -> Self {
        let mut session = Self::start(target);
        session.create_origin("S", settings);
        session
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
    pub(crate) fn create_origin(&mut self, name: &str, mut settings: Value) {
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

    /// Publishes, and waits for nothing.
    pub(crate) fn post(&mut self, subject_and_reply: &str, headers: Headers, payload: &str) {
        if headers.is_empty() {
            return self.client.publish(subject_and_reply, payload);
        }
        let fields: String =
            headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let block = format!("NATS/1.0\r\n{fields}\r\n");
        let sizes = format!("{} {}", block.len(), block.len() + payload.len());
        self.client.send(format!("HPUB {subject_and_reply} {sizes}\r\n{block}{payload}\r\n"));
    }

    /// Publishes, and gives the answer. An empty one is null.
    #[track_caller]
    pub(crate) fn publish(&mut self, subject: &str, headers: Headers, payload: &str) -> Value {
        self.client.send("SUB answer answer\r\n");
        self.post(&format!("{subject} answer"), headers, payload);
        let answer = self.client.message();
        self.client.send("UNSUB answer\r\n");
        assert_eq!(answer.headers, "");
        if answer.payload.is_empty() { Value::Null } else { answer.json() }
    }

    /// Stores each subject as its own payload.
    #[track_caller]
    pub(crate) fn fill(&mut self, subjects: &[&str]) {
        for subject in subjects {
            assert_eq!(self.publish(subject, &[], subject)["error"], Value::Null);
        }
    }

    /// All that a stream holds.
    pub(crate) fn contents(&mut self, stream: &str) -> Vec<Stored> {
        let mut found: Vec<Stored> = Vec::new();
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
            found.push(Stored {
                seq,
                subject: text("subject"),
                headers,
                data: decode("data"),
                time: text("time"),
            });
        }
    }

    /// Waits until a field of a stream's state has a value.
    #[track_caller]
    pub(crate) fn wait_until(&mut self, stream: &str, field: &str, value: u64) {
        let what = format!("{field} of {stream} is {value}");
        eventually(&what, || self.info(stream)["state"][field] == value);
    }

    /// All that a stream holds, once that is `count` messages.
    #[track_caller]
    pub(crate) fn wait_for(&mut self, stream: &str, count: u64) -> Vec<Stored> {
        self.wait_until(stream, "messages", count);
        self.contents(stream)
    }
}

impl Api for Session {
    #[track_caller]
    fn call(&mut self, subject: &str, request: Value) -> Value {
        self.client.call(subject, request)
    }
}

pub(crate) fn payloads(messages: &[Stored]) -> Vec<&str> {
    messages.iter().map(|message| message.data.as_str()).collect()
}

pub(crate) fn places(messages: &[Stored]) -> Vec<(u64, &str)> {
    messages.iter().map(|message| (message.seq, message.subject.as_str())).collect()
}
