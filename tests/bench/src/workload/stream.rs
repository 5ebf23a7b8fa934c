//! One publisher sending flat out.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{await_interest, device, device_subscriptions, subscriber, warmed};
use crate::{
    client::Client,
    delivery::{Cycle, InOrder, Shared, Subscription},
    load::{Flow, Message, Traffic, scatter},
    metric::Sample,
    server::{Launcher, Server, Setup},
};

pub(super) const SUBJECT: &str = "bench";

/// Every message goes to each of `subscribers` connections, of which there may be none.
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
    run(launcher, duration, &traffic, &vec![commands; members], Shared::new)
}

/// Each message goes to another subject. The wildcards match none of them, though half share
/// their first tokens.
pub(crate) fn scattered(
    launcher: Launcher,
    duration: Duration,
    literals: usize,
    wildcards: usize,
    size: usize,
) -> Result<Sample> {
    let mut order: Vec<_> = (0..literals).collect();
    order.sort_by_key(|&index| scatter(index));
    let traffic = Traffic::new(literals, |index| Message {
        subject: device(order[index]),
        sid: order[index],
        size,
    });
    let commands = device_subscriptions(literals) + &wildcard_subscriptions(wildcards);
    run(launcher, duration, &traffic, &[commands], InOrder::new)
}

/// Sizes and subjects change from message to message, so nothing about the last one helps.
pub(crate) fn mixed(
    launcher: Launcher,
    duration: Duration,
    subjects: usize,
    largest: usize,
) -> Result<Sample> {
    // Long enough that the branch predictor cannot learn the cycle.
    let traffic = Traffic::new(16 * 1024, |index| {
        let random = scatter(index) as usize;
        let sid = random % subjects;
        Message { subject: device(sid), sid, size: 1 + random / subjects % largest }
    });
    run(launcher, duration, &traffic, &[device_subscriptions(subjects)], InOrder::new)
}

/// The load of a 1 → 1 [`fan_out`], for a program that passes bytes on unchanged.
pub(crate) fn copied(launcher: Launcher, duration: Duration, size: usize) -> Result<Sample> {
    let cycle = Traffic::block(SUBJECT, size).delivered;
    let setup = Setup { connect: Client::silent, ..Setup::PLAIN };
    Launcher { setup, ..launcher }.with_server(|server| {
        let subscribers = vec![(server.connect()?, InOrder::new(&cycle))];
        measure(server, duration, &mut Flow::new(&cycle, subscribers, server.connect()?)?)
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
pub(super) fn connect<'a, S: Subscription>(
    server: &Server,
    traffic: &'a Traffic,
    commands: &[String],
    expect: fn(&'a Cycle) -> S,
) -> Result<Flow<'a, S>> {
    let subscribers = (commands.iter())
        .map(|commands| {
            Ok((subscriber(server.far().unwrap_or(server), commands)?, expect(&traffic.delivered)))
        })
        .collect::<Result<_>>()?;
    server.far().map_or(Ok(()), |far| await_interest(server, far))?;
    Flow::new(&traffic.published, subscribers, server.connect()?)
}

pub(super) fn run<'a, S: Subscription>(
    launcher: Launcher,
    duration: Duration,
    traffic: &'a Traffic,
    commands: &[String],
    expect: fn(&'a Cycle) -> S,
) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut flow = connect(server, traffic, commands, expect)?;
        server.settle()?;
        let sample = measure(server, duration, &mut flow)?;
        flow.audit()?;
        Ok(sample)
    })
}

fn measure<S: Subscription>(
    server: &Server,
    duration: Duration,
    flow: &mut Flow<S>,
) -> Result<Sample> {
    // With no subscribers, the messages published are what counts.
    let messages = |flow: &Flow<S>| flow.delivered().max(flow.published());
    warmed(server, duration, |deadline| {
        let before = messages(flow);
        flow.flood(|| Instant::now() >= deadline)?;
        Ok(messages(flow) - before)
    })
}
