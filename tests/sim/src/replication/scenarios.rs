//! Runs that follow a script, where a [`Plan`] picks its faults by seed.

use std::rc::Rc;
use std::slice;
use std::time::Duration;

use serde_json::{Value, json};

use super::cluster::{ACCOUNTS, Member, SYSTEM_ACCOUNT};
use super::faults::Faults;
use super::publisher::Publisher;
use super::session::Session;
use super::stream::{Stream, leader};
use super::world::World;
use super::{Clients, FINISH_TIME, Fault, Kind, Plan, StreamPlan, checks};
use crate::{DiskCopy, Sim, Totals};

const ADOPT: &str = "clustered: true";

/// Shorter than the time after which a silent gateway closes.
const CUT_OFF_TIME: Duration = Duration::from_secs(15);

/// A server with streams and traffic becomes one of three, and its streams get three replicas.
pub async fn grow_from_one_server(sim: Sim) -> Totals {
    let kinds = [Kind::Limits, Kind::Bucket, Kind::WorkQueue];
    let faults = [Fault::Crash, Fault::Partition];
    let world = World::new(&sim, Plan { steps: 3, ..Plan::new(1, &kinds, &faults) });
    world.cluster.start_all().await;
    let clients = Clients::start(&world).await;
    world.sleep(2_000).await;

    let first = world.cluster.members().remove(0);
    // Until the cluster has adopted the streams, the new members answer that there are none.
    world.known_member.replace(Some(first.clone()));
    first.shut_down().await;
    first.kill();
    for member in [world.cluster.add(), world.cluster.add()] {
        world.cluster.configure(&member, "");
    }
    world.cluster.configure(&first, ADOPT);
    world.cluster.start_all().await;
    checks::await_recovery(&world).await;
    for stream in world.streams() {
        world.within(FINISH_TIME, "a stream is scaled", scale(&world, &stream, 3)).await;
    }
    world.known_member.take();
    checks::await_recovery(&world).await;
    Faults::new(&world).run().await;
    clients.finish().await
}

/// The cluster refuses the streams of a server if one has a name in use, and both keep their data.
pub async fn join_with_a_name_in_use(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan::new(3, &[Kind::Limits], &[]));
    world.cluster.start_all().await;
    let clients = Clients::start(&world).await;

    let outside = World::new(&sim, Plan::new(1, &[Kind::Limits], &[]));
    let lone = outside.cluster.members().remove(0);
    outside.cluster.start_all().await;
    let own = Stream::new(0, outside.plan.streams[0]);
    let mut session = own.session(&outside);
    own.create(&mut session).await;
    Publisher::new(&outside, &own).publish_until_acknowledged(3).await;
    let messages = own.read(&mut session).await.expect("a lone server answers");

    // The cluster's clients are done first, since a route would carry their publishes to both streams.
    let totals = clients.finish().await;
    lone.kill();
    lone.set_options(world.cluster.options("lone", ADOPT));
    lone.start().await.expect("the server starts");
    world.sleep(10_000).await;
    for stream in world.streams() {
        let info = stream.info(&mut stream.session(&world)).await.expect("the cluster answers");
        assert_eq!(
            info["state"]["last_seq"],
            stream.ledger.borrow().last_seq(),
            "the cluster's stream"
        );
    }
    let info =
        own.info(&mut own.session(&outside)).await.expect("the refused server goes on serving");
    assert_eq!(info["state"]["messages"], messages.len(), "the refused server's own stream");

    lone.kill();
    world.within(FINISH_TIME, "the streams can be read", checks::check_all(&world)).await;
    totals
}

/// Streams and consumers with no clients add no traffic between members, and no disk calls.
pub async fn idle_streams(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan::new(3, &[], &[]));
    world.cluster.start_all().await;
    let (bytes_before, _) = idle_activity(&world).await;
    let plan = StreamPlan { kind: Kind::Limits, replicas: 3, is_in_memory: false };
    for stream in (0..20).map(|number| Stream::new(number, plan)) {
        let mut session = stream.session(&world);
        stream.create(&mut session).await;
        for name in ["a", "b", "c"] {
            let request = json!({ "stream_name": stream.name, "config": { "durable_name": name } });
            let operation = format!("CONSUMER.CREATE.{}.{name}", stream.name);
            session.repeat(&operation, &request).await.expect("a consumer is created");
        }
        Publisher::new(&world, &stream).publish_until_acknowledged(1).await;
    }
    let (bytes, disk_calls) = idle_activity(&world).await;
    assert!(
        bytes < bytes_before * 3 / 2,
        "idle traffic grows from {bytes_before} to {bytes} bytes"
    );
    assert_eq!(disk_calls, 0, "the disk calls of an idle cluster");
    world.totals()
}

/// The bytes on the network and the disk calls in ten seconds, once the cluster has come to rest.
async fn idle_activity(world: &World) -> (u64, u64) {
    let members = world.cluster.members();
    let calls = || members.iter().map(|member| member.node.disk().stats().calls).sum::<u64>();
    world.sleep(10_000).await;
    let before = (world.sim.bytes_written(), calls());
    world.sleep(10_000).await;
    (world.sim.bytes_written() - before.0, calls() - before.1)
}

/// A member misses more than a leader keeps in memory, and then leads with all of it.
pub async fn catch_up_after_a_long_absence(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan { max_payload: 900_000, ..Plan::new(3, &[], &[]) });
    world.cluster.start_all().await;
    let stream = create(&world, false).await;
    let absent = leader_of(&world, &stream).await;
    absent.cut_power();
    let mut publisher = Publisher::new(&world, &stream);
    for _ in 0..45 {
        world
            .within(
                FINISH_TIME,
                "two members take publishes",
                publisher.publish_until_acknowledged(2),
            )
            .await;
    }
    world.cluster.start_all().await;
    world.within(FINISH_TIME, "the stream can be read", checks::check_all(&world)).await;
    world.totals()
}

/// After all members restart at once, a memory stream is empty and works.
pub async fn restart_all_with_a_memory_stream(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan::new(3, &[], &[]));
    world.cluster.start_all().await;
    let before = create(&world, true).await;
    world.cluster.members().iter().for_each(|member| member.cut_power());
    world.cluster.start_all().await;
    checks::await_recovery(&world).await;
    let after = Stream::new(0, before.plan);
    let publish = async {
        Publisher::new(&world, &after).publish_until_acknowledged(1).await;
        after.session(&world).repeat(&format!("STREAM.INFO.{}", after.name), &Value::Null).await
    };
    let info = world.within(FINISH_TIME, "the stream takes a publish", publish).await;
    let info = info.expect("the stream exists");
    assert_eq!(info["state"]["messages"], 1);
    world.totals()
}

/// Two of three members lose their disks. The stream stops until the operator rescues the cluster,
/// and then has all that the third member had.
pub async fn rescue_after_losing_a_majority(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan::new(3, &[], &[]));
    world.cluster.start_all().await;
    let stream = create(&world, false).await;
    world.sleep(1_000).await;
    let mut members = world.cluster.members();
    sim.rng().shuffle(&mut members);
    for member in &members[1..] {
        member.cut_power();
        member.node.disk().restore(DiskCopy::default());
    }
    world.cluster.start_all().await;
    world.sleep(5_000).await;
    let is_acknowledged = Publisher::new(&world, &stream).publish_once().await;
    assert!(!is_acknowledged, "a stream goes on though most of its replicas have lost their data");

    let mut operator = Session::new(&world, SYSTEM_ACCOUNT).pinned_to(&members[0]);
    let response = operator.call("META.RESCUE", &json!({ "quorum_needed": 1 })).await;
    response.expect("a rescue is answered").expect("a rescue succeeds");
    checks::await_recovery(&world).await;
    checks::publish_through_each_member(&world).await;
    world.within(FINISH_TIME, "the stream can be read", checks::check_all(&world)).await;
    world.totals()
}

/// A member that has missed a change of leader sends a publish to both leaders. Its route to the old
/// one stalls until that leads again.
pub async fn publish_across_a_stalled_route(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan::new(3, &[], &[]));
    world.cluster.start_all().await;
    let stream = create(&world, false).await;
    let first = leader_of(&world, &stream).await;
    let mut others = world.cluster.members();
    others.retain(|member| member.name != first.name);
    let (second, sender) = (&others[0], &others[1]);
    let move_leader = async |to: &Member| {
        let mut session = stream.session(&world).pinned_to(second);
        let request = json!({ "placement": { "preferred": to.name } });
        let operation = format!("STREAM.LEADER.STEPDOWN.{}", stream.name);
        session.repeat(&operation, &request).await.expect("the leader steps down");
        world.sleep(1_000).await;
    };
    sim.partition(slice::from_ref(&first.node), slice::from_ref(&sender.node));
    move_leader(second).await;
    let is_acknowledged = Publisher::new(&world, &stream).pinned_to(sender).publish_once().await;
    assert!(is_acknowledged, "the new leader takes the publish");
    move_leader(&first).await;
    sim.heal();
    world.sleep(1_000).await;
    world.within(FINISH_TIME, "the stream can be read", checks::check_all(&world)).await;
    world.totals()
}

/// A cluster goes on with its stream while it hears nothing from the other two, also after all its
/// members have lost power. The others go on with theirs.
pub async fn serve_while_cut_off(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan { clusters: 3, ..Plan::new(3, &[], &[]) });
    world.cluster.start_all().await;
    let mut homes = Vec::new();
    for (number, replicas) in [3, 1, 3].into_iter().enumerate() {
        let stream =
            Stream::new(number, StreamPlan { kind: Kind::Limits, replicas, is_in_memory: false });
        let members = world.cluster.members_of(["east", "east", "west"][number]);
        checks::await_recovery(&world).await;
        stream.create(&mut stream.session(&world).pinned_to(&members[0])).await;
        world.add_stream(stream.clone());
        homes.push((stream, members));
    }
    checks::await_recovery(&world).await;
    let use_streams = async || {
        for (stream, members) in &homes {
            for member in members {
                Publisher::new(&world, stream)
                    .pinned_to(member)
                    .publish_until_acknowledged(2)
                    .await;
                let request = json!({ "stream_name": stream.name, "config": {} });
                let mut session = stream.session(&world).pinned_to(member);
                let created =
                    session.repeat(&format!("CONSUMER.CREATE.{}", stream.name), &request).await;
                created.expect("a consumer is created");
            }
        }
    };
    let (inside, outside) = world.cluster.nodes_in_and_outside("east");
    sim.partition(&inside, &outside);
    world.sleep(sim.rng().u64(..5_000)).await;
    world.within(CUT_OFF_TIME, "the streams serve their own clusters", use_streams()).await;
    world.cluster.members_of("east").iter().for_each(|member| member.cut_power());
    world.cluster.start_all().await;
    world.within(CUT_OFF_TIME, "the streams serve after a restart", use_streams()).await;
    sim.heal();
    checks::await_recovery(&world).await;
    checks::publish_through_each_member(&world).await;
    world.within(FINISH_TIME, "the streams can be read", checks::check_all(&world)).await;
    world.totals()
}

/// A client may use a stream or consumer as soon as it has created it in another cluster, although
/// the interest in its subjects is slower than the response.
pub async fn publish_at_once_to_another_cluster(sim: Sim) -> Totals {
    let world = World::new(&sim, Plan { clusters: 2, ..Plan::new(3, &[], &[]) });
    world.cluster.start_all().await;
    checks::await_recovery(&world).await;
    let (east, west) = (world.cluster.members_of("east"), world.cluster.members_of("west"));
    for host in &west {
        // A response takes the host's own gateway. Its interest takes a route to the member that the
        // client's server has dialled.
        let delay_routes =
            |delay| west.iter().for_each(|to| sim.delay(&host.node, &to.node, delay));
        delay_routes(Duration::from_millis(600));
        for member in &east {
            let mut session = Session::new(&world, ACCOUNTS[0]).pinned_to(member);
            let name = format!("{}-{}", host.name, member.name);
            let config = json!({ "name": name, "placement": { "tags": [host.name] } });
            let response = session.call(&format!("STREAM.CREATE.{name}"), &config).await;
            response.expect("a request is answered").expect("a stream is created");
            let ack = session.request(&name, "", b"first").await.expect("a publish is answered");
            assert_eq!(ack.status(), None, "a new stream takes a publish");
            let consumer = json!({ "stream_name": name, "config": { "durable_name": "C" } });
            let response = session.call(&format!("CONSUMER.CREATE.{name}.C"), &consumer).await;
            response.expect("a request is answered").expect("a consumer is created");
            let pull = format!("$JS.API.CONSUMER.MSG.NEXT.{name}.C");
            session.send(&pull, "", b"1").await.expect("a pull is sent");
            let delivery = session.receive(|_| true).await.expect("a pull is answered");
            assert_eq!(delivery.status(), None, "a new consumer takes a pull");
        }
        delay_routes(Duration::ZERO);
        world.sleep(1_000).await;
    }
    world.totals()
}

/// Creates a stream with three replicas and a few messages.
async fn create(world: &Rc<World>, is_in_memory: bool) -> Rc<Stream> {
    let stream = Stream::new(0, StreamPlan { kind: Kind::Limits, replicas: 3, is_in_memory });
    let create = async {
        stream.create(&mut stream.session(world)).await;
        Publisher::new(world, &stream).publish_until_acknowledged(3).await;
    };
    world.within(FINISH_TIME, "a stream is created", create).await;
    world.add_stream(stream.clone());
    checks::await_recovery(world).await;
    stream
}

async fn leader_of(world: &Rc<World>, stream: &Stream) -> Rc<Member> {
    let info = stream.info(&mut stream.session(world)).await.expect("the stream answers");
    leader(&info).and_then(|name| world.cluster.named(name)).expect("a member leads")
}

async fn scale(world: &Rc<World>, stream: &Stream, replicas: usize) {
    let mut session = stream.session(world);
    let info = session.repeat(&format!("STREAM.INFO.{}", stream.name), &Value::Null).await;
    let mut config = info.expect("the stream exists")["config"].take();
    config["num_replicas"] = replicas.into();
    while session.repeat(&format!("STREAM.UPDATE.{}", stream.name), &config).await.is_err() {
        session.back_off().await;
    }
}
