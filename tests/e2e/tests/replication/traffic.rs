//! Publishers and a consumer that use `async-nats` and retry, with a record of what the cluster
//! has promised them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_nats::jetstream::Context;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::message::PublishMessage;
use futures_lite::StreamExt;
use natsd_e2e::{JetStreamCluster, eventually};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::support::{ATTEMPT_TIMEOUT, confirm_ack, connect, contents, retry};

#[derive(Debug, Default)]
struct Record {
    /// The payload of each acknowledged publish, by its sequence.
    stored: BTreeMap<u64, String>,
    /// The payload of each delivery, by its sequence.
    delivered: BTreeMap<u64, String>,
    /// The sequences whose acks the cluster has confirmed.
    confirmed: BTreeSet<u64>,
}

#[derive(Debug, Default)]
struct Shared {
    record: Mutex<Record>,
    stopping: AtomicBool,
}

/// Traffic on the stream `S`: one publisher starts on each member, and one consumer on the first.
pub(crate) struct Traffic {
    shared: Arc<Shared>,
    publishers: Vec<JoinHandle<()>>,
    consumer: JoinHandle<()>,
}

impl Traffic {
    pub(crate) async fn start(cluster: &JetStreamCluster) -> Self {
        let (shared, members) = (Arc::<Shared>::default(), cluster.running());
        let mut publishers = Vec::new();
        for &member in &members {
            let js = connect(cluster, member).await;
            publishers.push(tokio::spawn(publish(js, member, shared.clone())));
        }
        let js = connect(cluster, members[0]).await;
        let config = pull::Config {
            durable_name: Some("c".into()),
            ack_wait: ATTEMPT_TIMEOUT,
            ..Default::default()
        };
        let consumer = retry(|| js.create_consumer_on_stream(config.clone(), "S")).await;
        let consumer = tokio::spawn(consume(consumer, shared.clone()));
        let traffic = Self { shared, publishers, consumer };
        traffic.wait_for_publishes(10);
        traffic.wait_until("the consumer runs", |record| !record.confirmed.is_empty());
        traffic
    }

    /// Waits until `count` more publishes have been acknowledged.
    #[track_caller]
    pub(crate) fn wait_for_publishes(&self, count: usize) {
        let goal = self.shared.record.lock().unwrap().stored.len() + count;
        self.wait_until("publishes are acknowledged", |record| record.stored.len() >= goal);
    }

    #[track_caller]
    fn wait_until(&self, description: &str, condition: impl Fn(&Record) -> bool) {
        eventually(description, || {
            assert!(!self.consumer.is_finished(), "the consumer failed");
            condition(&self.shared.record.lock().unwrap())
        });
    }

    /// Stops the traffic. Asserts that the consumer received each acknowledged message, and that
    /// each running member has exactly those messages when it leads.
    pub(crate) async fn finish(mut self, cluster: &JetStreamCluster) {
        self.shared.stopping.store(true, Relaxed);
        for publisher in self.publishers.drain(..) {
            publisher.await.expect("a publisher failed");
        }
        self.wait_until("every message is delivered", |record| {
            record.stored.keys().all(|seq| record.delivered.contains_key(seq))
        });
        self.consumer.abort();
        assert!(self.consumer.await.unwrap_err().is_cancelled(), "the consumer failed");
        let Record { stored, delivered, .. } = &*self.shared.record.lock().unwrap();
        assert_eq!(delivered, stored);
        assert!(stored.keys().copied().eq(1..=stored.len() as u64), "a sequence was skipped");
        for member in cluster.running() {
            cluster.move_leader("S", member);
            let found: BTreeMap<_, _> =
                contents(&mut cluster.client(member), "S").into_iter().collect();
            assert_eq!(&found, stored, "on n{member}");
        }
    }
}

async fn publish(js: Context, publisher: usize, shared: Arc<Shared>) {
    for number in (0..).take_while(|_| !shared.stopping.load(Relaxed)) {
        let id = format!("{publisher}-{number}");
        let message = PublishMessage::build().payload(id.clone().into()).message_id(&id);
        let ack = retry(|| async { js.send_publish("s.a", message.clone()).await?.await }).await;
        let earlier = shared.record.lock().unwrap().stored.insert(ack.sequence, id);
        assert_eq!(earlier, None, "sequence {} was given twice", ack.sequence);
        // The pause bounds the number of messages that `finish` reads.
        sleep(Duration::from_millis(50)).await;
    }
}

/// Pulls one message at a time, so that none is delivered while the ack of another is on its way.
async fn consume(consumer: PullConsumer, shared: Arc<Shared>) {
    loop {
        let pull = consumer.batch().max_messages(1).expires(ATTEMPT_TIMEOUT / 2).messages();
        let next = timeout(ATTEMPT_TIMEOUT, async { pull.await.ok()?.next().await?.ok() });
        let Ok(Some(message)) = next.await else {
            sleep(Duration::from_millis(20)).await;
            continue;
        };
        let seq = message.info().unwrap().stream_sequence;
        let payload = String::from_utf8(message.payload.to_vec()).unwrap();
        {
            let mut record = shared.record.lock().unwrap();
            assert!(!record.confirmed.contains(&seq), "{seq} came again after its confirmed ack");
            let first = record.delivered.entry(seq).or_insert_with(|| payload.clone());
            assert_eq!(*first, payload, "sequence {seq} changed");
        }
        if confirm_ack(&message).await.is_ok() {
            shared.record.lock().unwrap().confirmed.insert(seq);
        }
    }
}
