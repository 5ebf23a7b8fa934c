//! The checks of a cluster that has no fault any more.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use serde_json::{Value, json};

use super::Kind;
use super::bucket::{BucketClient, KEYS};
use super::publisher::Publisher;
use super::session::Session;
use super::stream::{BUCKET_HISTORY, Messages, STREAM_NOT_FOUND, Stream, leader, replicas};
use super::world::World;
use crate::jetstream::number;

/// How long after the last fault every replica must be current, and every member healthy.
const RECOVERY_TIME: Duration = Duration::from_secs(30);

/// Longer than a member keeps a request that waits for a leader.
const REQUEST_LIFE: Duration = Duration::from_secs(5);

/// All that a client can read of a stream.
#[derive(Debug, PartialEq)]
struct Contents {
    state: Value,
    messages: Messages,
    consumers: BTreeMap<&'static str, Vec<Value>>,
}

/// Waits as an operator does before the next member may be taken down.
pub(super) async fn await_recovery(world: &Rc<World>) {
    let (start, obstacle) = (world.sim.elapsed(), RefCell::new(String::new()));
    let wait = async {
        for member in world.cluster.members() {
            loop {
                match world.cluster.get(&world.clients, &member, "/healthz").await {
                    Some((200, _)) => break,
                    other => obstacle
                        .replace(format!("a member is not healthy: {} has {other:?}", member.name)),
                };
                world.sleep(200).await;
            }
        }
        for stream in world.streams() {
            let mut session = stream.session(world);
            obstacle.replace(format!("a stream does not answer: {}", stream.label()));
            loop {
                match stream.info(&mut session).await {
                    Some(info) if is_settled(world, &info) => break,
                    Some(info) => {
                        let (label, cluster) = (stream.label(), &info["cluster"]);
                        obstacle.replace(format!("a stream is not current: {label} has {cluster}"));
                    }
                    None => {}
                }
                session.back_off().await;
            }
        }
    };
    let recovered = world.sim.within(RECOVERY_TIME, Box::pin(wait)).await;
    assert!(recovered.is_some(), "after {RECOVERY_TIME:?} with no fault, {}", obstacle.borrow());
    world.count(match (world.sim.elapsed() - start).as_secs() {
        0..2 => "recoveries in under 2 s",
        2..10 => "recoveries in 2 to 10 s",
        _ => "recoveries in over 10 s",
    });
}

/// Whether a stream has a leader and all its replicas, each of them current and on a member.
fn is_settled(world: &World, info: &Value) -> bool {
    let (cluster, names) = (&info["cluster"], replicas(info));
    let mut others = cluster["replicas"].as_array().into_iter().flatten();
    leader(info).is_some()
        && cluster["desired"].is_null()
        && info["config"]["num_replicas"] == names.len()
        && names.iter().all(|name| world.cluster.named(name).is_some())
        && others.all(|replica| replica["current"] == true)
}

pub(super) async fn publish_through_each_member(world: &Rc<World>) {
    for stream in world.streams() {
        for member in world.cluster.members() {
            let mut publisher = Publisher::new(world, &stream).pinned_to(&member);
            let publish = publisher.publish_until_acknowledged(1);
            world.within(RECOVERY_TIME, "each member takes a publish", publish).await;
        }
    }
}

/// Checks every replica of every stream against what the clients were told.
pub(super) async fn check_all(world: &Rc<World>) {
    if !world.streams().iter().any(|it| it.plan.is_in_memory) && world.sim.rng().u8(..4) == 0 {
        log::debug!("all members lose power before the last checks");
        world.cluster.members().iter().for_each(|member| member.cut_power());
        world.cluster.start_all().await;
    }
    await_recovery(world).await;
    for stream in world.streams() {
        if stream.ledger.borrow().has_unanswered_removal() {
            world.sim.sleep(REQUEST_LIFE).await;
        }
        let mut session = stream.session(world);
        let (first_leader, expected) = read(&stream, &mut session, None).await;
        check_contents(&stream, &expected);
        for replica in first_leader.iter().skip(1) {
            let (_, found) = read(&stream, &mut session, Some(replica)).await;
            check_contents(&stream, &found);
            let (label, first) = (stream.label(), &first_leader[0]);
            assert!(
                found == expected,
                "replicas differ: {label} on {first} and {replica}\n{expected:?}\n{found:?}"
            );
            world.count("replicas compared");
        }
        if stream.plan.kind == Kind::Bucket {
            check_history(world, &stream).await;
        }
    }
    let deleted = world.deleted.borrow().clone();
    for stream in deleted {
        let operation = format!("STREAM.INFO.{}", stream.name);
        let code =
            stream.session(world).repeat(&operation, &Value::Null).await.err().map(|it| it.code);
        assert!(code == Some(STREAM_NOT_FOUND), "a deleted stream is back: {}", stream.label());
    }
}

async fn check_history(world: &Rc<World>, stream: &Rc<Stream>) {
    let mut client = BucketClient::new(world, stream);
    for key in 0..KEYS {
        while client.get(key).await.is_none() {
            world.sleep(100).await;
        }
    }
    if let Err(history) = stream.history.borrow().check(&stream.ledger.borrow()) {
        panic!("a history is not linearizable: {} {history}", stream.label());
    }
    world.count("key-value histories checked");
}

/// Reads a stream from its leader, or from `replica` after making that the leader. Also returns
/// the servers that have the stream, with the leader first.
async fn read(
    stream: &Stream,
    session: &mut Session,
    replica: Option<&str>,
) -> (Vec<String>, Contents) {
    loop {
        if let Some(read) = try_read(stream, session, replica).await {
            return read;
        }
        session.back_off().await;
    }
}

async fn try_read(
    stream: &Stream,
    session: &mut Session,
    replica: Option<&str>,
) -> Option<(Vec<String>, Contents)> {
    let mut info = stream.info(session).await?;
    if replica.is_some_and(|replica| leader(&info) != Some(replica)) {
        let request = json!({ "placement": { "preferred": replica } });
        session.call(&format!("STREAM.LEADER.STEPDOWN.{}", stream.name), &request).await?.ok()?;
        info = stream.info(session).await.filter(|info| leader(info) == replica)?;
    }
    leader(&info)?;
    let messages = stream.read(session).await?;
    let mut consumers = BTreeMap::new();
    let names: Vec<_> = stream.ledger.borrow().consumers.keys().copied().collect();
    for name in names {
        let operation = format!("CONSUMER.INFO.{}.{name}", stream.name);
        let info = session.call(&operation, &Value::Null).await?.expect("a consumer has info");
        let fields = [
            "/delivered/stream_seq",
            "/delivered/consumer_seq",
            "/ack_floor/stream_seq",
            "/ack_floor/consumer_seq",
            "/num_ack_pending",
            "/num_pending",
            "/created",
        ];
        consumers.insert(name, fields.iter().filter_map(|it| info.pointer(it).cloned()).collect());
    }
    let after = stream.info(session).await.filter(|after| leader(after) == leader(&info))?;
    Some((replicas(&info), Contents { state: after["state"].clone(), messages, consumers }))
}

fn check_contents(stream: &Stream, Contents { state, messages, .. }: &Contents) {
    let (label, ledger, last_seq) =
        (stream.label(), stream.ledger.borrow(), number(&state["last_seq"]));
    assert!(state["lost"].is_null(), "a stream reports lost messages: {label} has {state}");
    assert!(state["messages"] == messages.len(), "a message count is wrong: {label} has {state}");
    assert!(
        last_seq >= ledger.last_seq(),
        "the last messages are lost: {label} ends at {last_seq}"
    );
    for seq in 1..=last_seq {
        let (may_be_removed, must_be_removed) = match stream.plan.kind {
            Kind::Bucket => {
                let is_replaced = ledger.subject_at(seq).is_none_or(|subject| {
                    messages.range(seq + 1..).filter(|(_, it)| it.0 == subject).count()
                        >= BUCKET_HISTORY
                });
                (is_replaced, is_replaced)
            }
            Kind::Limits | Kind::WorkQueue | Kind::Interest => {
                (ledger.may_be_removed(seq), ledger.must_be_removed(seq))
            }
        };
        match messages.contains_key(&seq) {
            true => assert!(!must_be_removed, "a removed message is back: {seq} of {label}"),
            false => assert!(may_be_removed, "a message is lost: {seq} of {label}"),
        }
    }
}
