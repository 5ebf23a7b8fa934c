//! Seeded operations that fill the streams of one account, on nats-server 2.9 or later.

use natsd_e2e::{Api, Message, RetryingClient};
use serde_json::{Value, json};

pub(crate) const HOUR: u64 = 3_600_000_000_000;

pub(crate) struct Workload {
    rng: fastrand::Rng,
    /// Each stream's config, and its consumers' configs.
    streams: Vec<(Value, Vec<Value>)>,
    published: u64,
}

/// Takes the next message of a pull consumer, if it has one.
pub(crate) fn pull(client: &mut RetryingClient, stream: &str, consumer: &str) -> Option<Message> {
    let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}");
    Some(client.request(&subject, &[], r#"{"no_wait":true}"#)).filter(|it| it.reply.is_some())
}

impl Workload {
    /// Creates the streams. `shared` has settings for all of them.
    pub(crate) fn start(client: &mut RetryingClient, seed: u64, shared: &Value) -> Self {
        let consumer = |name: &str, more: Value| {
            merged(json!({"durable_name": name, "ack_policy": "explicit", "ack_wait": HOUR}), &more)
        };
        let stream = |name: &str, more: Value| {
            let subjects = [format!("{name}.*")];
            let config = json!({"name": name, "subjects": subjects, "duplicate_window": HOUR});
            merged(merged(config, &more), shared)
        };
        let streams = vec![
            // The limit makes nats-server use blocks of 256 KB.
            (
                stream("log", json!({"max_bytes": 900_000, "allow_rollup_hdrs": true})),
                vec![
                    consumer("all", json!({})),
                    consumer("one", json!({"filter_subject": "log.1"})),
                    consumer("none", json!({"ack_policy": "none", "ack_wait": 0})),
                ],
            ),
            (stream("keys", json!({"max_msgs_per_subject": 2, "max_bytes": 900_000})), vec![]),
            (stream("recent", json!({"max_msgs": 15})), vec![]),
            (
                stream("jobs", json!({"retention": "workqueue"})),
                vec![consumer("worker", json!({}))],
            ),
            (
                stream("events", json!({"retention": "interest"})),
                vec![consumer("first", json!({})), consumer("second", json!({}))],
            ),
            (stream("late", json!({})), vec![]),
            (stream("plain", json!({})), vec![consumer("reader", json!({}))]),
        ];
        let workload = Self { rng: fastrand::Rng::with_seed(seed), streams, published: 0 };
        (0..workload.streams.len()).for_each(|at| workload.create(client, at));
        workload
    }

    pub(crate) fn run(&mut self, client: &mut RetryingClient, operations: usize) {
        for _ in 0..operations {
            let at = self.rng.usize(..self.streams.len() + 2).saturating_sub(2);
            let (config, consumers) = &self.streams[at];
            let name = config["name"].as_str().unwrap().to_owned();
            // After a kill, nats-server brings back what a limit had removed if there is room for it.
            let may_delete = !["keys", "recent"].contains(&&*name);
            match self.rng.u32(..100) {
                ..30 if !consumers.is_empty() => {
                    let consumer = &consumers[self.rng.usize(..consumers.len())];
                    let consumer_name = consumer["durable_name"].as_str().unwrap();
                    // nats-server 2.9 may leave a request with `no_wait` unanswered.
                    let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{name}.{consumer_name}");
                    let message = client.request(&subject, &[], r#"{"expires":10000000}"#);
                    let message = Some(message).filter(|it| it.reply.is_some());
                    let ack = ["+ACK", "+ACK", "+ACK", "+TERM", "-NAK", ""][self.rng.usize(..6)];
                    if let Some(message) =
                        message.filter(|_| !ack.is_empty() && consumer_name != "none")
                    {
                        client.request(&message.reply.unwrap(), &[], ack);
                    }
                }
                30..36
                    if may_delete && consumers.is_empty()
                        || name == "log" && self.rng.u8(..16) == 0 =>
                {
                    let info = client.ok(&format!("STREAM.INFO.{name}"), Value::Null);
                    let last = info["state"]["last_seq"].as_u64().unwrap();
                    let seq = last.saturating_sub(self.rng.u64(..20)).max(1);
                    let request = json!({"seq": seq, "no_erase": self.rng.bool()});
                    // A cluster of 2.10 never recovers from deleting a message that it has not had.
                    if last > 0 {
                        client.call(&format!("STREAM.MSG.DELETE.{name}"), request);
                    }
                }
                36..40 if name == "late" => {
                    let requests = [json!({}), json!({"keep": 3}), json!({"filter": "late.2"})];
                    client.ok("STREAM.PURGE.late", self.rng.choice(requests).unwrap());
                }
                40 if name == "late" => {
                    client.ok("STREAM.DELETE.late", Value::Null);
                    self.create(client, at);
                }
                _ => self.publish(client, &name),
            }
        }
    }

    fn create(&self, client: &mut RetryingClient, at: usize) {
        let (config, consumers) = &self.streams[at];
        let name = config["name"].as_str().unwrap();
        client.ok(&format!("STREAM.CREATE.{name}"), config.clone());
        for config in consumers {
            let subject = format!(
                "CONSUMER.DURABLE.CREATE.{name}.{}",
                config["durable_name"].as_str().unwrap()
            );
            client.ok(&subject, json!({"stream_name": name, "config": config}));
        }
    }

    fn publish(&mut self, client: &mut RetryingClient, stream: &str) {
        self.published += 1;
        let id = self.published.to_string();
        let headers = [("Nats-Msg-Id", &*id), ("Note", "ünïcode")];
        let headers = &headers[..self.rng.usize(..=2)];
        let word: String = (0..self.rng.usize(..40)).map(|_| self.rng.alphanumeric()).collect();
        let payload = word.repeat(self.rng.usize(..if stream == "log" { 250 } else { 4 }));
        let ack =
            client.request(&format!("{stream}.{}", self.rng.u8(..6)), headers, payload).json();
        assert_eq!(ack["error"], Value::Null, "{stream}");
    }
}

pub(crate) fn merged(mut base: Value, more: &Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}
