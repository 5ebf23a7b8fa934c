//! The operator's changes. None waits for its change to end, so the next fault may interrupt it.

use std::time::Duration;

use serde_json::{Value, json};

use super::Faults;
use crate::replication::cluster::{Member, SYSTEM_ACCOUNT};
use crate::replication::session::Session;
use crate::replication::stream::{NO_SUITABLE_PEERS, Stream};

const MAX_MEMBERS: usize = 5;
const REMOVAL_TIME: Duration = Duration::from_secs(30);

const NOT_A_MEMBER: u64 = 10044;

/// The errors for a change that has no fit server, or that meets another change.
const CANNOT_CHANGE: [u64; 8] =
    [NO_SUITABLE_PEERS, 10040, NOT_A_MEMBER, 10075, 10123, 10124, 10202, 10226];

impl Faults {
    pub(super) async fn scale(&mut self) -> Option<()> {
        let stream = self.stream();
        let fewest = self.world.plan.fewest_replicas(stream.plan.is_in_memory);
        let counts = [1, 2, 3, 5].into_iter();
        let counts = counts.filter(|count| (fewest..=self.world.cluster.size()).contains(count));
        let replicas = self.rng.choice(counts.collect::<Vec<_>>())?;
        stream.fewest_replicas.update(|fewest| fewest.min(replicas));
        self.update(&stream, "num_replicas", replicas.into(), "streams scaled").await
    }

    pub(super) async fn move_stream(&mut self, member: &Member) -> Option<()> {
        let stream = self.stream();
        if self.world.plan.clusters > 1 && self.rng.u8(..4) > 0 {
            let cluster = self.rng.choice(self.world.cluster.members())?.cluster;
            let placement = json!({ "cluster": cluster });
            return self.update(&stream, "placement", placement, "streams placed by cluster").await;
        }
        let placement = json!({ "tags": [format!("!{}", member.name)] });
        self.update(&stream, "placement", placement, "streams moved").await
    }

    async fn update(
        &self,
        stream: &Stream,
        key: &str,
        value: Value,
        event: &'static str,
    ) -> Option<()> {
        let mut config = stream.info(&mut stream.session(&self.world)).await?["config"].take();
        config[key] = value;
        self.request(stream.account, &format!("STREAM.UPDATE.{}", stream.name), &config, event)
            .await;
        Some(())
    }

    pub(super) async fn step_down(&mut self) {
        let stream = self.stream();
        let (account, operation) = match self.rng.u8(..4) {
            0 => (SYSTEM_ACCOUNT, "META.LEADER.STEPDOWN".into()),
            _ => (stream.account, format!("STREAM.LEADER.STEPDOWN.{}", stream.name)),
        };
        self.request(account, &operation, &Value::Null, "step-downs").await;
    }

    /// The removal of a stream's only replica is meant to lose its messages, so that is evacuated.
    pub(super) async fn remove_peer(&mut self, member: &Member) {
        let stream = self.stream();
        let has_copies = self.world.plan.fewest_replicas(stream.plan.is_in_memory) > 1;
        let (verb, event) = match has_copies && self.rng.u8(..3) > 0 {
            true => ("REMOVE", "peers removed"),
            false => ("EVACUATE", "peers evacuated"),
        };
        let operation = format!("STREAM.PEER.{verb}.{}", stream.name);
        self.request(stream.account, &operation, &json!({ "peer": member.name }), event).await;
    }

    pub(super) async fn evacuate(&mut self, member: &Member) {
        let request = json!({ "peer": member.name });
        self.request(SYSTEM_ACCOUNT, "SERVER.EVACUATE", &request, "servers evacuated").await;
    }

    pub(super) async fn add_server(&mut self) {
        if self.world.cluster.size() < MAX_MEMBERS * self.world.plan.clusters {
            let member = self.world.cluster.add();
            self.start(&member).await;
            self.world.count("servers added");
        }
    }

    pub(super) async fn replace_server(&mut self, member: &Member) {
        self.allow_data_loss(member).await;
        self.stop(member).await;
        self.world.cluster.remove(member);
        self.heal().await;
        let is_added_first = self.rng.bool();
        if is_added_first {
            self.add_server().await;
        }
        let mut session = Session::new(&self.world, SYSTEM_ACCOUNT);
        let remove = async {
            while let Err(refusal) =
                session.repeat("SERVER.REMOVE", &json!({ "peer": member.name })).await
                && refusal.code != NOT_A_MEMBER
            {
                assert!(CANNOT_CHANGE.contains(&refusal.code), "a removal is refused: {refusal:?}");
                session.back_off().await;
            }
        };
        self.world.within(REMOVAL_TIME, "a dead server is removed", remove).await;
        self.world.count("servers removed");
        if !is_added_first {
            self.add_server().await;
        }
    }

    /// Makes one request, and counts `event` if it succeeds.
    async fn request(
        &self,
        account: &'static str,
        operation: &str,
        body: &Value,
        event: &'static str,
    ) {
        match Session::new(&self.world, account).call(operation, body).await {
            Some(Ok(_)) => self.world.count(event),
            Some(Err(refusal)) => {
                assert!(
                    CANNOT_CHANGE.contains(&refusal.code),
                    "{operation} is refused: {refusal:?}"
                );
            }
            None => {}
        }
    }
}
