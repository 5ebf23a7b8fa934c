//! Helpers shared by the JetStream tests.

use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::{self, Context, stream};
use futures_lite::StreamExt;
pub(crate) use natsd_e2e::Api;
use natsd_e2e::{Message, Process, Target, WAIT_TIMEOUT, rust_client};

pub(crate) const CONFIG: &str = "jetstream { store_dir: data }\n";

pub(crate) fn start(target: Target) -> Process {
    target.config(CONFIG).start()
}

pub(crate) async fn connect(server: &Process) -> Context {
    rust_client::jetstream(server.url(), None).await
}

/// The configuration of the stream `S`, on the subjects `s.>`.
pub(crate) fn stream_config() -> stream::Config {
    stream::Config { name: "S".into(), subjects: vec!["s.>".into()], ..Default::default() }
}

/// Starts a server, connects to it, and creates a stream.
pub(crate) async fn with_stream(
    target: Target,
    config: stream::Config,
) -> (Process, Context, stream::Stream) {
    let server = start(target);
    let js = connect(&server).await;
    let stream = js.create_stream(config).await.unwrap();
    (server, js, stream)
}

/// Publishes to each subject, with the subject as the payload, and waits for the acks.
pub(crate) async fn fill(js: &Context, subjects: &[&str]) {
    for &subject in subjects {
        js.publish(subject.to_owned(), subject.to_owned().into()).await.unwrap().await.unwrap();
    }
}

/// The configuration of the durable pull consumer `c`.
pub(crate) fn pull_config() -> pull::Config {
    pull::Config { durable_name: Some("c".into()), ..Default::default() }
}

/// Fetches up to `max_messages` messages that are available now.
pub(crate) async fn fetch(consumer: &PullConsumer, max_messages: usize) -> Vec<jetstream::Message> {
    let batch = consumer.fetch().max_messages(max_messages).messages().await.unwrap();
    batch.map(Result::unwrap).collect().await
}

/// Waits for the next message of a consumer.
pub(crate) async fn next(consumer: &PullConsumer) -> jetstream::Message {
    let mut batch =
        consumer.batch().max_messages(1).expires(WAIT_TIMEOUT).messages().await.unwrap();
    batch.next().await.expect("a message comes").unwrap()
}

pub(crate) fn seq(message: &jetstream::Message) -> u64 {
    message.info().unwrap().stream_sequence
}

pub(crate) fn seqs(messages: &[jetstream::Message]) -> Vec<u64> {
    messages.iter().map(seq).collect()
}

/// The sequences of the messages in a stream.
pub(crate) async fn contents(stream: &stream::Stream) -> Vec<u64> {
    let state = stream.get_info().await.unwrap().state;
    let mut found = Vec::new();
    for seq in state.first_sequence.max(1)..=state.last_sequence {
        found.extend(stream.get_raw_message(seq).await.ok().map(|_| seq));
    }
    found
}

/// The status code and description in a message's headers, or "" if there is no status.
pub(crate) fn status(message: &Message) -> &str {
    message.headers.lines().next().and_then(|line| line.strip_prefix("NATS/1.0 ")).unwrap_or("")
}

pub(crate) fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    message.headers.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}
