//! Measures how an operation's cost grows with ten times the subscriptions or connections.

use std::{thread, time::Duration};

use anyhow::Result;

use super::{
    device_subscriptions, probe_frames, subscriber,
    throughput::{self, SUBJECT, wildcard_subscriptions},
    timed,
};
use crate::{
    client::Client,
    delivery::{Cycle, InOrder},
    load::{Message, Traffic},
    metric::{Metric, Sample},
    server::Launcher,
};

const CONNECTIONS_TO_CLOSE: usize = 1000;

/// A server first pings a connection 2 to 2.4 s after it connects.
const FIRST_PING: Duration = Duration::from_millis(2500);

/// One operation is a `SUB`, a delivered message and an `UNSUB`, on a server with `existing`
/// subscriptions. The fixed mix keeps the traffic's share of the cost the same at either size.
pub(crate) fn churn(launcher: Launcher, duration: Duration, existing: usize) -> Result<Sample> {
    // The existing subscriptions use the lower sids.
    let sid = 10 * existing;
    let mut traffic =
        Traffic::new(8 * 1024, |_| Message { subject: SUBJECT.into(), sid, size: 16 });
    traffic.published = Cycle::new((0..traffic.published.frames()).map(|index| {
        let last_token = if index % 2 == 0 { "status" } else { "*" };
        let subscribe = format!("SUB device.{}.new{index}.{last_token} {index}\r\n", index % 100);
        let (publish, _) = traffic.published.slice(index as u64, 1);
        [subscribe.as_bytes(), publish, format!("UNSUB {index}\r\n").as_bytes()].concat()
    }));
    at_both_sizes(existing, |existing| {
        let commands = [
            format!("SUB {SUBJECT} {sid}\r\n"),
            device_subscriptions(existing),
            wildcard_subscriptions(existing / 100),
        ];
        throughput::run(launcher, duration, &traffic, &[commands.concat()], InOrder::new)
    })
}

/// One operation is closing a connection, while `others` stay subscribed to the same subject.
pub(crate) fn closing(launcher: Launcher, others: usize) -> Result<Sample> {
    at_both_sizes(others, |others| {
        launcher.with_server(|server| {
            // The connections to close are spread evenly, so that no search order finds them
            // sooner.
            let (mut to_close, mut to_keep) = (Vec::new(), Vec::new());
            for index in 0..others + CONNECTIONS_TO_CLOSE {
                let is_closed = index * CONNECTIONS_TO_CLOSE % (others + CONNECTIONS_TO_CLOSE)
                    < CONNECTIONS_TO_CLOSE;
                let group = if is_closed { &mut to_close } else { &mut to_keep };
                group.push(subscriber(server, &format!("SUB {SUBJECT} 1\r\n"))?);
            }
            // Thousands of pings during the measurement would count as the cost of closing.
            thread::sleep(FIRST_PING);
            server.await_idle()?;

            let sample = timed(server, || {
                let closed = to_close.len() as u64;
                to_close.into_iter().try_for_each(Client::close)?;
                server.await_idle()?;
                Ok(closed)
            })?;

            let (publish, delivery) = probe_frames(SUBJECT, 1);
            server.connect()?.send(publish.as_bytes())?;
            to_keep.iter_mut().try_for_each(|client| client.exchange(b"", delivery.as_bytes()))?;
            Ok(sample)
        })
    })
}

fn at_both_sizes(size: usize, measure: impl Fn(usize) -> Result<Sample>) -> Result<Sample> {
    let (small, large) = (measure(size)?[&Metric::Cpu], measure(10 * size)?[&Metric::Cpu]);
    Ok(Sample::from([(Metric::Cpu, small), (Metric::CpuAtTenTimes, large)]))
}
