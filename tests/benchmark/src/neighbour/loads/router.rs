//! Loads without JetStream.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};

use super::Trial;
use crate::{
    client::Client,
    load::{wait_for, write_publish},
    metric::{Metric, Sample},
    server::{Server, bytes_in},
    setup::Setup,
    workload::device_subscriptions,
};

pub(super) const MONITORED: Setup = Setup { config: Some("http: $BENCH_MONITOR"), ..Setup::PLAIN };

/// One account imports a stream from each of the others, and subscribes to each import. The reload
/// gives 20 of the others a second export and a mapping.
pub(super) fn reload(trial: &mut Trial, exporters: u64) -> Result<Sample> {
    trial.server.stop()?;
    trial.server.write_config(&accounts(exporters, 0))?;
    trial.server.start_again()?;
    let server = &*trial.server;
    let login = |user| {
        let fields = format!(r#""user":"{user}","pass":"pw","#);
        anyhow::Ok(trial.api_on(Client::nats_with(server.address(), &fields)?)?.inbox)
    };
    let (mut importer, mut exporter) = (login("importer")?, login("u0")?);
    let subscriptions: String = (0..exporters).map(|n| format!("SUB events.{n} {n}\r\n")).collect();
    importer.send(subscriptions.as_bytes())?;
    importer.flush()?;
    let mut is_mapped = || {
        exporter.send(b"PUB alias 0\r\n\r\n")?;
        exporter.flush()?;
        anyhow::Ok(importer.flush()? == 1)
    };
    ensure!(!is_mapped()?, "the mapping applies before the reload");

    server.write_config(&accounts(exporters, 20))?;
    let sample = trial.measure(|| {
        kill(server.pid()?, Signal::SIGHUP)?;
        let is_done = || Ok(server.log().contains("Reloaded server configuration"));
        wait_for("the reload", trial.deadline, is_done).map(|()| 1)
    })?;
    ensure!(is_mapped()?, "the reload had no effect");
    Ok(sample)
}

fn accounts(exporters: u64, changed: u64) -> String {
    let user = |name: &str| format!("users: [{{user: {name}, password: pw}}]");
    let (mut accounts, mut imports) = (String::new(), String::new());
    for n in 0..exporters {
        let (export, mapping) = if n < changed {
            (", {stream: more}", format!(", mappings: {{alias: 'events.{n}'}}"))
        } else {
            ("", String::new())
        };
        let user = user(&format!("u{n}"));
        accounts +=
            &format!("A{n} {{ {user}, exports: [{{stream: 'events.{n}'}}{export}]{mapping} }}\n");
        imports += &format!("{{stream: {{account: A{n}, subject: 'events.{n}'}}}}\n");
    }
    accounts += &format!("IMPORTER {{ {}, imports: [\n{imports}] }}\n", user("importer"));
    accounts += &format!("NEIGHBOUR {{ {} }}\n", user("neighbour"));
    format!("no_auth_user: neighbour\naccounts {{\n{accounts}}}\n")
}

pub(super) fn close(trial: &mut Trial, subscriptions: u64) -> Result<Sample> {
    let mut client = trial.api()?.inbox;
    client.send(device_subscriptions(subscriptions as usize).as_bytes())?;
    client.flush()?;
    let before = varz(trial.server, "subscriptions")?;
    ensure!(before >= subscriptions, "the server has only {before} subscriptions");
    trial.measure(|| {
        drop(client);
        let is_done = || Ok(varz(trial.server, "subscriptions")? <= before - subscriptions);
        wait_for("the subscriptions to go", trial.deadline, is_done).map(|()| 1)
    })
}

/// Offers each subscriber 32 MB, half of `max_pending`, so only a limit on the whole server's
/// output bounds the memory. To protect the machine, publishing ends early once the server holds a
/// third of the memory that was available. A server that slows the publisher down gets 12 s,
/// which is longer than `write_deadline`.
pub(super) fn never_read(trial: &mut Trial, count: u64) -> Result<Sample> {
    // Small enough that a server copies each message for each subscriber.
    const SIZE: usize = 1000;
    const BLOCK: u64 = 50;
    const MESSAGES: u64 = 32_000;
    const MAX_TIME: Duration = Duration::from_secs(12);
    let server = &*trial.server;
    let max_memory = bytes_in("/proc/meminfo", "MemAvailable:")? / 3.0;
    let mut subscribers = Vec::new();
    for _ in 0..count {
        let mut subscriber = server.connect()?;
        subscriber.send(b"SUB unread 1\r\n")?;
        subscribers.push(subscriber);
    }
    let (mut publisher, mut block, mut sent) = (trial.api()?.inbox, Vec::new(), 0);
    (0..BLOCK).for_each(|_| write_publish(&mut block, "unread", None, &[b'x'; SIZE]));
    let mut sample = trial.measure(|| {
        let end = Instant::now() + MAX_TIME;
        while sent < MESSAGES && Instant::now() < end && server.resident_bytes()? < max_memory {
            publisher.send(&block)?;
            publisher.flush()?;
            sent += BLOCK;
        }
        Ok(sent)
    })?;
    ensure!(varz(server, "in_msgs")? >= sent, "the server did not count every message");
    ensure!(varz(server, "out_msgs")? >= count, "the subscribers were sent nothing");
    sample.insert(Metric::CutOff, varz(server, "slow_consumers")? as f64);
    Ok(sample)
}

fn varz(server: &Server, field: &str) -> Result<u64> {
    server.monitor("/varz")?[field].as_u64().with_context(|| format!("/varz has no {field}"))
}
