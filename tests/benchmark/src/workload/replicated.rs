//! A JetStream cluster: its set-up, the time that a failover takes, and the cost of idle streams.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use serde_json::{Value, json};

use crate::{
    client::STALL_TIMEOUT,
    load::{Api, Inbox, wait_for, write_publish},
    metric::{Metric, Sample},
    neighbour::Skipped,
    server::{Launcher, Server},
    setup::Setup,
};

macro_rules! three_members {
    ($jetstream:literal) => {
        Setup {
            config: Some(concat!(
                "server_name: $BENCH_NAME, http: $BENCH_MONITOR
                cluster { name: bench, host: '127.0.0.1', port: $BENCH_LINK_PORT, routes: $BENCH_ROUTES }
                jetstream { store_dir: $BENCH_STORE\n",
                $jetstream,
                "}"
            )),
            replicas: 3,
            ..Setup::PLAIN
        }
    };
}

/// natsd syncs on a majority before each acknowledgement, the reference server every 2 minutes.
pub(crate) const DEFAULT: Setup = three_members!("");

pub(crate) const SYNCED: Setup = three_members!("sync_interval: always");

/// The longest wait for an election.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(30);

/// The time allowed for one measurement of idle streams, set-up included.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

const CREATED_AT_ONCE: u64 = 20;

/// Creates a file stream with a replica on each of the set-up's servers, and returns its leader.
pub(super) fn create_stream<'a>(
    server: &'a Server,
    name: &str,
    mut config: Value,
) -> Result<&'a Server> {
    config["num_replicas"] = server.replicas().into();
    await_cluster(server)?;
    let mut api = Api::new(server.connect()?)?;
    api.create_stream(name, config)?;
    if server.replicas() == 1 {
        return Ok(server);
    }
    let mut cluster = Value::Null;
    wait_for("the stream's replicas", Instant::now() + ELECTION_TIMEOUT, || {
        cluster = api.call(&format!("STREAM.INFO.{name}"), Value::Null)?["cluster"].take();
        Ok(current_followers(&cluster) + 1 == server.replicas())
    })?;
    let index = cluster["leader"].as_str().and_then(|name| name.strip_prefix('n')?.parse().ok());
    let leader = index.and_then(|index: usize| server.members().get(index).copied());
    leader.with_context(|| format!("no known leader in {cluster}"))
}

/// Waits until the cluster, if the set-up has one, can place a stream on every member.
fn await_cluster(server: &Server) -> Result<()> {
    if server.replicas() == 1 {
        return Ok(());
    }
    wait_for("a meta leader", Instant::now() + ELECTION_TIMEOUT, || {
        let (mut healthy, mut followers) = (true, 0);
        for member in server.members() {
            healthy &= member.monitor("/healthz")?["status"] == "ok";
            followers = followers.max(current_followers(&member.monitor("/jsz")?["meta_cluster"]));
        }
        Ok(healthy && followers + 1 >= server.replicas())
    })
}

fn current_followers(cluster: &Value) -> usize {
    let replicas = cluster["replicas"].as_array().into_iter().flatten();
    replicas.filter(|replica| replica["current"] == true).count()
}

/// The time from SIGKILL of a stream's leader until a client of another member is acknowledged.
pub(crate) fn failover(launcher: Launcher) -> Result<Sample> {
    const STORED: u64 = 1000;
    launcher.with_server(|server| {
        let leader = create_stream(server, "S", json!({"subjects": ["s"]}))?;
        let survivor = server.members().into_iter().find(|it| it.address() != leader.address());
        let survivor = survivor.context("the cluster has one member")?;
        let mut api = Api::new(survivor.connect()?)?;
        api.fill("S", STORED, 128, |_| "s")?;
        thread::sleep(Duration::from_secs(1));

        // Late acknowledgements of the probes must not reach `api`.
        let mut probe = Inbox::on(survivor.connect()?, "probe")?;
        let (killed, mut acknowledged) = (Instant::now(), None);
        kill(leader.pid()?, Signal::SIGKILL)?;
        let failover = loop {
            if let Some(elapsed) = acknowledged {
                break elapsed;
            }
            ensure!(killed.elapsed() < ELECTION_TIMEOUT, "no member took over");
            thread::sleep(Duration::from_millis(2));
            let pongs = probe.pongs();
            probe.send(b"PUB s probe 0\r\n\r\nPING\r\n")?;
            while probe.pongs() == pongs {
                probe.receive(|reply| {
                    acknowledged = acknowledged.or(reply.is_ack().then(|| killed.elapsed()));
                    Ok(())
                })?;
            }
        };

        // The reference server answers stream info only while it has a meta leader.
        wait_for("a meta leader", Instant::now() + ELECTION_TIMEOUT, || {
            Ok(survivor.monitor("/healthz")?["status"] == "ok")
        })?;
        wait_for("the earlier messages", Instant::now() + STALL_TIMEOUT, || {
            Ok(api.state("S", "messages").is_ok_and(|messages| messages > STORED))
        })?;
        Ok(Sample::from([(Metric::Failover, failover.as_secs_f64())]))
    })
}

/// The CPU and memory of the member that uses most, with `count` idle streams of one message each.
pub(crate) fn idle_streams(launcher: Launcher, duration: Duration, count: u64) -> Result<Sample> {
    let deadline = Instant::now() + IDLE_TIMEOUT;
    let measured = launcher.with_server(|server| {
        await_cluster(server)?;
        let mut api = Api { inbox: Inbox::new(server.connect()?)?.until(deadline) };
        // A cluster creates one stream at a time, and refuses a request that has waited for long.
        for first in (0..count).step_by(CREATED_AT_ONCE as usize) {
            let numbers = first..count.min(first + CREATED_AT_ONCE);
            api.create_replicated_streams(numbers, server.replicas())?;
        }
        publish_to_each(&mut api, count)?;
        thread::sleep(Duration::from_secs(5));

        let members = server.members();
        let before = members.iter().map(|it| it.own_cpu()).collect::<Result<Vec<_>>>()?;
        let start = Instant::now();
        thread::sleep(10 * duration);
        let (mut cpu, mut memory) = (0.0_f64, 0.0_f64);
        for (member, before) in members.iter().zip(before) {
            cpu = cpu.max((member.own_cpu()? - before).div_duration_f64(start.elapsed()));
            memory = memory.max(member.resident_bytes()?);
        }
        publish_to_each(&mut api, count)?;
        Ok(Sample::from([(Metric::IdleCpu, cpu), (Metric::Memory, memory)]))
    });
    if measured.is_ok() || Instant::now() < deadline {
        return measured;
    }
    let reason = format!("the streams were not all working within {IDLE_TIMEOUT:?}");
    ensure!(launcher.program.is_reference(), reason);
    Err(Skipped(reason).into())
}

fn publish_to_each(api: &mut Api, streams: u64) -> Result<u64> {
    api.store(0..streams, 100, |stream, frames| {
        write_publish(frames, format_args!("s.{stream}"), Some(0), b"x");
    })
}
