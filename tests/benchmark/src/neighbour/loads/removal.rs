//! Loads that remove messages or streams.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{KINDS, ORDERS, PAYLOAD, Trial, of_kind, order, orders, repeated_order};
use crate::{
    load::{Api, write_publish},
    metric::{Metric, Sample},
    stats::Schedule,
};

/// Messages on new subjects arrive as fast as old ones expire, and the consumers never pull. The
/// measurement starts when the first message expires.
pub(super) fn steady_expiry(trial: &mut Trial, consumers: u64) -> Result<Sample> {
    const MAX_AGE: Duration = Duration::from_secs(10);
    let config = json!({"max_age": MAX_AGE.as_nanos() as u64, "max_consumers": consumers});
    let mut api = orders(trial, config, 0, order)?;
    api.create_consumers(ORDERS, consumers, of_kind)?;
    let mut total = publish_steadily(&mut api, 0, MAX_AGE)?;
    let sample = trial.beside_neighbour(|| {
        let start = Instant::now();
        let stored = publish_steadily(&mut api, total, MAX_AGE / 2)?;
        total += stored;
        Ok(Sample::from([(Metric::Rate, stored as f64 / start.elapsed().as_secs_f64())]))
    })?;
    ensure!(api.state(ORDERS, "last_seq")? == total, "a message was lost");
    ensure!(api.state(ORDERS, "first_seq")? > 1, "no message expired");
    Ok(sample)
}

/// Offers 20,000 orders a second, starting with order `first`. Returns how many were stored.
fn publish_steadily(api: &mut Api, first: u64, duration: Duration) -> Result<u64> {
    const IN_FLIGHT: u64 = 4000;
    let (schedule, start, mut stored) = (Schedule::per_second(20_000), Instant::now(), 0);
    while start.elapsed() < duration {
        let due = schedule.due_by(start.elapsed()).min(stored + IN_FLIGHT);
        stored += api.store(first + stored..first + due, IN_FLIGHT, |index, frames| {
            write_publish(frames, order(index), Some(0), &PAYLOAD);
        })?;
        thread::sleep(Duration::from_millis(1));
    }
    Ok(stored)
}

/// Shortens `max_age`, so that every message is too old within 100 ms.
pub(super) fn sudden_expiry(trial: &mut Trial, messages: u64) -> Result<Sample> {
    let mut api = orders(trial, json!({}), messages, repeated_order)?;
    let mut config = api.call(&format!("STREAM.INFO.{ORDERS}"), Value::Null)?["config"].take();
    for field in ["max_age", "duplicate_window"] {
        config[field] = 100_000_000.into();
    }
    trial.measure(|| {
        api.call(&format!("STREAM.UPDATE.{ORDERS}"), config)?;
        api.await_empty(ORDERS).map(|()| 1)
    })
}

/// Purges a subject with a thousand messages, while each kind of order has a consumer.
pub(super) fn purge_subject(trial: &mut Trial, subjects: u64) -> Result<Sample> {
    const SUBJECT: &str = "order.purged.0";
    const PURGED: u64 = 1000;
    let mut api = orders(trial, json!({}), 0, order)?;
    api.create_consumers(ORDERS, KINDS, of_kind)?;
    api.fill(ORDERS, subjects, PAYLOAD.len(), order)?;
    api.fill(ORDERS, PURGED, PAYLOAD.len(), |_| SUBJECT)?;
    let sample = trial.measure(|| purge(&mut api, json!({"filter": SUBJECT}), PURGED))?;
    api.expect_messages(ORDERS, subjects)?;
    Ok(sample)
}

pub(super) fn purge_all(trial: &mut Trial, messages: u64) -> Result<Sample> {
    let mut api = orders(trial, json!({}), messages, repeated_order)?;
    let sample = trial.measure(|| purge(&mut api, Value::Null, messages))?;
    api.expect_messages(ORDERS, 0)?;
    Ok(sample)
}

fn purge(api: &mut Api, request: Value, expected: u64) -> Result<u64> {
    let reply = api.call(&format!("STREAM.PURGE.{ORDERS}"), request)?;
    ensure!(reply["purged"] == expected, "the purge gave {reply}");
    Ok(1)
}

/// Erases a message in ten streams, one after another. Every stream holds 15 kB.
pub(super) fn erase(trial: &mut Trial, streams: u64) -> Result<Sample> {
    const ERASES: u64 = 10;
    const LENGTH: u64 = 15;
    let mut api = trial.api()?;
    api.create_streams(streams)?;
    api.store(0..streams * LENGTH, 1000, |index, frames| {
        write_publish(frames, format_args!("s.{}", index % streams), Some(0), &[b'x'; 1000]);
    })?;
    let sample = trial.measure(|| {
        for n in 0..ERASES {
            api.call(&format!("STREAM.MSG.DELETE.S{n}"), json!({"seq": 7}))?;
        }
        Ok(ERASES)
    })?;
    (0..ERASES).try_for_each(|n| api.expect_messages(&format!("S{n}"), LENGTH - 1))?;
    Ok(sample)
}

pub(super) fn delete_stream(trial: &mut Trial, consumers: u64) -> Result<Sample> {
    let mut api = orders(trial, json!({"max_consumers": consumers}), 10_000, repeated_order)?;
    api.create_consumers(ORDERS, consumers, of_kind)?;
    let sample =
        trial.measure(|| api.call(&format!("STREAM.DELETE.{ORDERS}"), Value::Null).map(|_| 1))?;
    let account = api.call("INFO", Value::Null)?;
    ensure!(account["streams"] == 1 && account["consumers"] == 0, "the account has {account}");
    Ok(sample)
}
