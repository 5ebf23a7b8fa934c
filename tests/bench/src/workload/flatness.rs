//! Whether an operation costs the same on a server that holds ten times as much.

use std::{thread, time::Duration};

use anyhow::Result;

use super::{
    device_subscriptions, probe_frames,
    stream::{self, SUBJECT, wildcard_subscriptions},
    subscriber, timed,
};
use crate::{
    client::Client,
    delivery::{Cycle, InOrder},
    load::{Message, Traffic},
    metric::{Metric, Sample},
    server::Launcher,
};

const CLOSED: usize = 1000;

/// A server first pings a connection 2 to 2.4 s after it connects.
const FIRST_PING: Duration = Duration::from_millis(2500);

/// One operation is a `SUB`, a delivered message and an `UNSUB`, beside `standing`
/// subscriptions. The fixed mix keeps the traffic's share of the cost the same at either size.
pub(crate) fn churn(launcher: Launcher, duration: Duration, standing: usize) -> Result<Sample> {
    // The standing subscriptions have the lower sids.
    let sid = 10 * standing;
    let mut traffic =
        Traffic::new(8 * 1024, |_| Message { subject: SUBJECT.into(), sid, size: 16 });
    traffic.published = Cycle::new((0..traffic.published.frames()).map(|index| {
        let last_token = if index % 2 == 0 { "status" } else { "*" };
        let subscribe = format!("SUB device.{}.new{index}.{last_token} {index}\r\n", index % 100);
        let (publish, _) = traffic.published.run(index as u64, 1);
        [subscribe.as_bytes(), publish, format!("UNSUB {index}\r\n").as_bytes()].concat()
    }));
    at_both_sizes(standing, |standing| {
        let commands = [
            format!("SUB {SUBJECT} {sid}\r\n"),
            device_subscriptions(standing),
            wildcard_subscriptions(standing / 100),
        ];
        stream::run(launcher, duration, &traffic, &[commands.concat()], InOrder::new)
    })
}

/// One operation is closing a connection that shares its subject with `others` that stay.
pub(crate) fn closing(launcher: Launcher, others: usize) -> Result<Sample> {
    at_both_sizes(others, |others| {
        launcher.with_server(|server| {
            // Those that leave are spread evenly, so that no order of search favours them.
            let (mut leaving, mut staying) = (Vec::new(), Vec::new());
            for index in 0..others + CLOSED {
                let leaves = index * CLOSED % (others + CLOSED) < CLOSED;
                let group = if leaves { &mut leaving } else { &mut staying };
                group.push(subscriber(server, &format!("SUB {SUBJECT} 1\r\n"))?);
            }
            // Thousands of pings during the measurement would count as the cost of closing.
            thread::sleep(FIRST_PING);
            server.settle()?;

            let sample = timed(server, || {
                let closed = leaving.len() as u64;
                leaving.into_iter().try_for_each(Client::close)?;
                server.settle()?;
                Ok(closed)
            })?;

            let (publish, delivery) = probe_frames(SUBJECT, 1);
            server.connect()?.send(publish.as_bytes())?;
            staying.iter_mut().try_for_each(|client| client.exchange(b"", delivery.as_bytes()))?;
            Ok(sample)
        })
    })
}

fn at_both_sizes(size: usize, measure: impl Fn(usize) -> Result<Sample>) -> Result<Sample> {
    let (small, large) = (measure(size)?[&Metric::Cpu], measure(10 * size)?[&Metric::Cpu]);
    Ok(Sample::from([(Metric::Cpu, small), (Metric::CpuAtTenTimes, large)]))
}
