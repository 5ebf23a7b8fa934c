//! A load that reaches JetStream over the same route or leaf connection as the neighbour's
//! messages.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{ORDERS, Trial};
use crate::{
    load::{wait_for, write_publish},
    metric::{Metric, Sample},
    neighbour::slow_sync::SlowSync,
    setup::Setup,
    workload::await_interest,
};

/// Both members run JetStream and have a route to dial, because the reference server cannot run
/// JetStream in a cluster otherwise. The tag places the stream on the first member.
pub(super) const ROUTE: Setup = Setup {
    config: Some(
        "server_name: local, server_tags: [slow], http: $BENCH_MONITOR
        jetstream { store_dir: $BENCH_STORE, sync_interval: always }
        cluster { name: bench, host: '127.0.0.1', port: $BENCH_LINK_PORT, routes: [$BENCH_LINK_URL] }",
    ),
    remote_config: Some(
        "server_name: remote
        jetstream { store_dir: $BENCH_STORE }
        cluster { name: bench, listen: '127.0.0.1:-1', routes: [$BENCH_LINK_URL] }",
    ),
    ..Setup::PLAIN
};

pub(super) const LEAF: Setup = Setup {
    config: Some(
        "server_tags: [slow], http: $BENCH_MONITOR
        jetstream { store_dir: $BENCH_STORE, sync_interval: always }
        leafnodes { host: '127.0.0.1', port: $BENCH_LINK_PORT, compression: off }",
    ),
    ..Setup::LEAF
};

/// One publish starts a sync that takes 3 s, and the megabytes arrive meanwhile. A server may
/// refuse some of them, but must answer all.
pub(super) fn slow_sync(trial: &mut Trial, megabytes: u64) -> Result<Sample> {
    const DELAY: Duration = Duration::from_secs(3);
    const SIZE: usize = 50_000;
    let (local, deadline) = (&*trial.server, trial.deadline);
    let remote = local.remote().context("the set-up has no second server")?;
    await_interest(local, remote)?;
    wait_for("JetStream to be ready", deadline, || {
        Ok(local.monitor("/healthz")?["status"] == "ok")
    })?;
    let mut api = trial.api()?;
    let config = json!({"name": ORDERS, "subjects": ["order"], "placement": {"tags": ["slow"]}});
    // A new cluster refuses a stream until its leader has learned the members' tags.
    wait_for("the stream to be created", deadline, || {
        let reply =
            api.inbox.request(&format!("$JS.API.STREAM.CREATE.{ORDERS}"), &config.to_string())?;
        Ok(serde_json::from_slice::<serde_json::Value>(&reply)?.get("error").is_none())
    })?;
    drop(api);
    let mut api = trial.api_on(remote.connect()?)?;
    await_interest(local, remote)?;
    await_interest(remote, local)?;
    api.store(0..1, 1, |_, frames| write_publish(frames, "order", Some(0), b""))?;

    let (count, mut stored) = (megabytes * 1_000_000 / SIZE as u64, 0);
    let slow_sync = SlowSync::attach(local, DELAY)?;
    let mut sample = trial.beside_neighbour(|| {
        thread::scope(|scope| {
            let start = Instant::now();
            scope.spawn(move || {
                thread::sleep(DELAY);
                drop(slow_sync);
            });
            let mut frames = Vec::new();
            write_publish(&mut frames, "order", Some(0), b"");
            api.inbox.send(&frames)?;
            thread::sleep(DELAY / 30);
            frames.clear();
            (0..count).for_each(|_| write_publish(&mut frames, "order", Some(0), &[b'x'; SIZE]));
            api.inbox.send(&frames)?;
            let mut answered = 0;
            while answered <= count {
                answered += api.inbox.receive(|reply| {
                    ensure!(
                        !reply.is_ack() || start.elapsed() > DELAY * 9 / 10,
                        "no sync was delayed"
                    );
                    stored += u64::from(reply.is_ack());
                    Ok(())
                })?;
            }
            Ok(Sample::from([(Metric::Time, start.elapsed().as_secs_f64())]))
        })
    })?;
    ensure!(stored > 0, "nothing was stored");
    drop(api);
    trial.api()?.expect_messages(ORDERS, 1 + stored)?;
    sample.insert(Metric::Dropped, (count + 1 - stored) as f64);
    Ok(sample)
}
