//! How much the server's resident memory grows.

use anyhow::{Result, ensure};

use super::{device, device_subscriptions, probe, subscriber, timed};
use crate::{
    metric::{Metric, Sample},
    server::{Launcher, Server},
};

/// Idle connections, each with a subscription to a subject of its own.
pub(crate) fn connections(launcher: Launcher, count: usize) -> Result<Sample> {
    launcher.with_server(|server| {
        let (mut clients, growth) = growth(server, || {
            (0..count)
                .map(|index| subscriber(server, &format!("SUB {} 1\r\n", device(index))))
                .collect::<Result<Vec<_>>>()
        })?;
        for (index, client) in clients.iter_mut().enumerate() {
            probe(client, &device(index), 1)?;
        }
        Ok(Sample::from([(Metric::Memory, growth / count as f64)]))
    })
}

/// Subscriptions to distinct subjects on one connection, and how fast they are added.
pub(crate) fn subscriptions(launcher: Launcher, count: usize) -> Result<Sample> {
    let commands = device_subscriptions(count);
    launcher.with_server(|server| {
        let mut client = server.connect()?;
        let (mut sample, growth) = growth(server, || {
            timed(server, || client.send(commands.as_bytes()).map(|()| count as u64))
        })?;
        for index in (0..count).rev().step_by(count.div_ceil(500)) {
            probe(&mut client, &device(index), index)?;
        }
        sample.insert(Metric::Memory, growth / count as f64);
        Ok(sample)
    })
}

fn growth<T>(server: &Server, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    server.await_idle()?;
    let before = server.resident_bytes()?;
    let output = work()?;
    server.await_idle()?;
    let growth = server.resident_bytes()? - before;
    ensure!(growth > 0.0, "the server's memory did not grow");
    Ok((output, growth))
}
