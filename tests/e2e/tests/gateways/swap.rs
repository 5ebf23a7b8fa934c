//! A supercluster of Go servers is swapped for natsd, one server at a time, under traffic.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_nats::{Client, ConnectOptions, Subscriber};
use futures_lite::StreamExt;
use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{Supercluster, block_on, eventually_async, rust_client};

use crate::delivery::check_traffic;
use crate::or_go;

/// How many messages in a row must arrive after each swap.
const RUN: u64 = 20;

/// The numbers in the messages that some subscriptions have received.
#[derive(Clone, Default)]
struct Numbers(Arc<Mutex<Vec<u64>>>);

impl Numbers {
    /// Records what `subscriber` receives, and answers each request.
    fn collect(&self, client: &Client, mut subscriber: Subscriber) {
        let (numbers, client) = (self.clone(), client.clone());
        tokio::spawn(async move {
            while let Some(message) = subscriber.next().await {
                numbers.push(str::from_utf8(&message.payload).unwrap().parse().unwrap());
                if let Some(reply) = message.reply {
                    client.publish(reply, message.payload).await.unwrap();
                }
            }
        });
    }

    fn push(&self, number: u64) {
        self.0.lock().unwrap().push(number);
    }

    /// Asserts that no number came twice.
    fn distinct(&self) -> BTreeSet<u64> {
        let numbers = self.0.lock().unwrap();
        let distinct: BTreeSet<_> = numbers.iter().copied().collect();
        assert_eq!(distinct.len(), numbers.len(), "a message came twice: {numbers:?}");
        distinct
    }
}

/// The traffic from a client in one cluster to clients in another.
#[derive(Default)]
struct Flow {
    sent: Numbers,
    news: Numbers,
    jobs: Numbers,
    answers: Numbers,
}

impl Flow {
    async fn start(servers: &Supercluster, from: usize, to: usize) -> Self {
        let flow = Self::default();
        let [news, jobs] = ["news", "jobs"].map(|kind| format!("{kind}.{from}"));
        for has_news in [true, false] {
            let client = connect(servers, to).await;
            let member = client.queue_subscribe(jobs.clone(), "workers".into()).await.unwrap();
            flow.jobs.collect(&client, member);
            if has_news {
                flow.news.collect(&client, client.subscribe(news.clone()).await.unwrap());
            }
        }
        let client = connect(servers, from).await;
        let (sent, answers) = (flow.sent.clone(), flow.answers.clone());
        tokio::spawn(async move {
            for number in 0.. {
                sent.push(number);
                client.publish(news.clone(), number.to_string().into()).await.unwrap();
                let (client, jobs, answers) = (client.clone(), jobs.clone(), answers.clone());
                tokio::spawn(async move {
                    // A request fails if it meets a swap.
                    if let Ok(answer) = client.request(jobs, number.to_string().into()).await {
                        answers.push(str::from_utf8(&answer.payload).unwrap().parse().unwrap());
                    }
                });
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        });
        flow
    }

    /// Waits until [`RUN`] new messages in a row have each arrived once, and have been answered.
    async fn wait_until_complete(&self) {
        let first = self.sent.distinct().len() as u64;
        eventually_async("the traffic is complete", async || {
            let all = [&self.news, &self.jobs, &self.answers].map(Numbers::distinct);
            let has_arrived = |number| all.iter().all(|it| it.contains(&number));
            all[0].range(first..).any(|&start| (start..start + RUN).all(has_arrived))
        })
        .await;
    }
}

/// A client that finds the other members of `cluster` by itself.
async fn connect(servers: &Supercluster, cluster: usize) -> Client {
    let options = ConnectOptions::with_user_and_password("a".into(), "p".into());
    rust_client::connect_with(options, servers[(cluster, 0)].url()).await.unwrap()
}

#[test]
#[ignore = "needs nats-server"]
fn go_supercluster_is_swapped_one_server_at_a_time_under_traffic() {
    let mut servers = Supercluster::start(&[&[Reference; 2], &[Reference; 2]]);
    block_on(async {
        let flows = [Flow::start(&servers, 0, 1).await, Flow::start(&servers, 1, 0).await];
        for server in [(0, 0), (1, 0), (1, 1), (0, 1)] {
            for flow in &flows {
                flow.wait_until_complete().await;
            }
            servers[server].stop();
            servers.restart_as(server, or_go(Tokio));
            servers.wait_until_linked();
        }
        for flow in &flows {
            flow.wait_until_complete().await;
        }
    });
    check_traffic(&servers, &[]);
}
