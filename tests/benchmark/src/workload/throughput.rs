//! Throughput of one publisher that sends at full speed.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{await_interest, device, device_subscriptions, subscriber, timed_after_warm_up};
use crate::{
    client::Client,
    delivery::{Cycle, InOrder, QueueMember, Subscriber},
    load::{Message, PubSub, Traffic, pseudo_random},
    metric::Sample,
    server::{Launcher, Server},
    setup::Setup,
};

pub(super) const SUBJECT: &str = "bench";

/// Every message goes to each of `subscribers` connections. `subscribers` may be zero.
pub(crate) fn fan_out(
    launcher: Launcher,
    duration: Duration,
    subscribers: usize,
    size: usize,
) -> Result<Sample> {
    let (traffic, commands) = (Traffic::block(SUBJECT, size), format!("SUB {SUBJECT} 1\r\n"));
    run(launcher, duration, &traffic, &vec![commands; subscribers], InOrder::new)
}

pub(crate) fn queue_group(
    launcher: Launcher,
    duration: Duration,
    members: usize,
    size: usize,
) -> Result<Sample> {
    let (traffic, commands) = (Traffic::block(SUBJECT, size), format!("SUB {SUBJECT} q 1\r\n"));
    run(launcher, duration, &traffic, &vec![commands; members], QueueMember::new)
}

/// Each message has a different subject. No wildcard subscription matches a message, but half of
/// the wildcards share leading tokens with the subjects.
pub(crate) fn many_subjects(
    launcher: Launcher,
    duration: Duration,
    literals: usize,
    wildcards: usize,
    size: usize,
) -> Result<Sample> {
    let mut order: Vec<_> = (0..literals).collect();
    order.sort_by_key(|&index| pseudo_random(index));
    let traffic = Traffic::new(literals, |index| Message {
        subject: device(order[index]),
        sid: order[index],
        size,
    });
    let commands = device_subscriptions(literals) + &wildcard_subscriptions(wildcards);
    run(launcher, duration, &traffic, &[commands], InOrder::new)
}

/// Size and subject vary from message to message, so caching the previous message does not help.
pub(crate) fn mixed(
    launcher: Launcher,
    duration: Duration,
    subjects: usize,
    largest: usize,
) -> Result<Sample> {
    // Long enough that the branch predictor cannot learn the cycle.
    let traffic = Traffic::new(16 * 1024, |index| {
        let random = pseudo_random(index) as usize;
        let sid = random % subjects;
        Message { subject: device(sid), sid, size: 1 + random / subjects % largest }
    });
    run(launcher, duration, &traffic, &[device_subscriptions(subjects)], InOrder::new)
}

/// The load of a 1 → 1 [`fan_out`], for the copy loop, which forwards bytes unchanged.
pub(crate) fn copy_loop_load(
    launcher: Launcher,
    duration: Duration,
    size: usize,
) -> Result<Sample> {
    let cycle = Traffic::block(SUBJECT, size).delivered;
    let setup = Setup { connect: Client::tcp, ..Setup::PLAIN };
    Launcher { setup, ..launcher }.with_server(|server| {
        let subscribers = vec![(server.connect()?, InOrder::new(&cycle))];
        measure(server, duration, &mut PubSub::new(&cycle, subscribers, server.connect()?)?)
    })
}

pub(super) fn wildcard_subscriptions(count: usize) -> String {
    (0..count)
        .map(|index| match index % 2 {
            0 => format!("SUB device.{index}.*.status w{index}\r\n"),
            _ => format!("SUB alert.{index}.> w{index}\r\n"),
        })
        .collect()
}

/// Connects a publisher, and a subscriber for each of `commands`.
pub(super) fn connect<'a, S: Subscriber>(
    server: &Server,
    traffic: &'a Traffic,
    commands: &[String],
    new_subscriber: fn(&'a Cycle) -> S,
) -> Result<PubSub<'a, S>> {
    let subscribers = (commands.iter())
        .map(|commands| {
            Ok((
                subscriber(server.remote().unwrap_or(server), commands)?,
                new_subscriber(&traffic.delivered),
            ))
        })
        .collect::<Result<_>>()?;
    server.remote().map_or(Ok(()), |remote| await_interest(server, remote))?;
    PubSub::new(&traffic.published, subscribers, server.connect()?)
}

pub(super) fn run<'a, S: Subscriber>(
    launcher: Launcher,
    duration: Duration,
    traffic: &'a Traffic,
    commands: &[String],
    new_subscriber: fn(&'a Cycle) -> S,
) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut pub_sub = connect(server, traffic, commands, new_subscriber)?;
        server.await_idle()?;
        let sample = measure(server, duration, &mut pub_sub)?;
        pub_sub.verify()?;
        Ok(sample)
    })
}

fn measure<S: Subscriber>(
    server: &Server,
    duration: Duration,
    pub_sub: &mut PubSub<S>,
) -> Result<Sample> {
    // With no subscribers, count published messages instead of deliveries.
    let messages = |pub_sub: &PubSub<S>| pub_sub.delivered().max(pub_sub.published());
    timed_after_warm_up(server, duration, |deadline| {
        let before = messages(pub_sub);
        pub_sub.flood(|| Instant::now() >= deadline)?;
        Ok(messages(pub_sub) - before)
    })
}
