//! Clients of different members compete for locks and jobs, and each goes to one of them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::kv::{self, CreateErrorKind};
use futures_lite::StreamExt;
use natsd_e2e::{block_on, eventually};
use serde_json::json;
use tokio::time::sleep;

use crate::support::{ATTEMPT_TIMEOUT, confirm_ack, connect, retry, state, three_members};

/// Whether `contender` holds the lock `key` after it has tried to take it.
async fn contend(locks: kv::Store, key: String, contender: usize) -> bool {
    let name = contender.to_string();
    let mut attempts = 0;
    let created = retry(|| {
        attempts += 1;
        async {
            match locks.create(&key, name.clone().into()).await {
                Err(error) if error.kind() != CreateErrorKind::AlreadyExists => Err(error),
                outcome => Ok(outcome.is_ok()),
            }
        }
    })
    .await;
    // An attempt whose reply was lost may have taken the lock.
    created || attempts > 1 && retry(|| locks.get(&key)).await.unwrap() == name
}

#[test]
fn key_value_lock_is_won_once_also_while_the_leader_is_killed() {
    let mut cluster = three_members();
    block_on(async {
        let config = kv::Config { bucket: "locks".into(), num_replicas: 3, ..Default::default() };
        let mut buckets = Vec::new();
        for member in 0..3 {
            let js = connect(&cluster, member).await;
            buckets.push(retry(|| js.create_key_value(config.clone())).await);
        }
        let leader = cluster.leader("KV_locks");
        for round in 0..20 {
            let key = format!("lock{round}");
            let contenders: Vec<_> = (buckets.iter().cloned().enumerate())
                .map(|(contender, locks)| tokio::spawn(contend(locks, key.clone(), contender)))
                .collect();
            if round == 10 {
                cluster.kill(leader);
            }
            let mut winners = Vec::new();
            for (contender, task) in contenders.into_iter().enumerate() {
                winners.extend(task.await.unwrap().then(|| contender.to_string()));
            }
            assert_eq!(winners.len(), 1, "{key} was won by {winners:?}");
            for locks in &buckets {
                assert_eq!(retry(|| locks.get(&key)).await.unwrap(), winners[0]);
            }
        }
    });
}

/// Counts each job that it receives in `done`, and then acknowledges the job.
async fn work(consumer: PullConsumer, done: Arc<Mutex<BTreeMap<String, u32>>>) {
    loop {
        // Without a time limit on this side, so that the worker drops no job that was sent to it.
        let pull = consumer.batch().max_messages(1).expires(ATTEMPT_TIMEOUT).messages().await;
        let Some(job) = async { pull.ok()?.next().await?.ok() }.await else {
            sleep(Duration::from_millis(20)).await;
            continue;
        };
        let name = String::from_utf8(job.payload.to_vec()).unwrap();
        *done.lock().unwrap().entry(name).or_default() += 1;
        retry(|| confirm_ack(&job)).await;
    }
}

#[test]
fn work_queue_job_is_done_once_across_members_and_failovers() {
    let mut cluster = three_members();
    cluster.create_stream("S", json!({"retention": "workqueue"}));
    block_on(async {
        let (done, mut expected) = (Arc::<Mutex<BTreeMap<_, _>>>::default(), BTreeMap::new());
        let config = pull::Config {
            durable_name: Some("c".into()),
            ack_wait: Duration::from_secs(3600),
            ..Default::default()
        };
        for round in 0..3 {
            let mut workers = Vec::new();
            for member in cluster.running() {
                let js = connect(&cluster, member).await;
                let consumer = retry(|| js.create_consumer_on_stream(config.clone(), "S")).await;
                workers.push(tokio::spawn(work(consumer, done.clone())));
            }
            let mut client = cluster.client(cluster.follower("S"));
            for job in (0..30).map(|job| format!("{round}-{job}")) {
                client.store("s.job", &job);
                expected.insert(job, 1);
            }
            eventually("the queue is empty", || state(&mut client, "S")["messages"] == 0);
            assert_eq!(*done.lock().unwrap(), expected);

            workers.iter().for_each(|worker| worker.abort());
            cluster.restart(cluster.leader("S"));
            cluster.wait_until_ready();
            cluster.wait_until_current("S");
        }
        assert_eq!(state(&mut cluster.client(0), "S")["messages"], 0);
    });
}
