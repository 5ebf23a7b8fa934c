//! Loads that only read: listings, and stored messages.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{KINDS, ORDERS, Trial, of_kind, order, orders, repeated_order};
use crate::{load::Api, metric::Sample, neighbour::disk};

/// Ten requests at once, each for the subjects of one kind of order.
pub(super) fn subjects(trial: &mut Trial, subjects: u64) -> Result<Sample> {
    const PAGE: u64 = 100_000;
    let mut api = orders(trial, json!({}), subjects, order)?;
    let calls = (0..10).map(|kind| {
        (format!("STREAM.INFO.{ORDERS}"), json!({"subjects_filter": format!("order.*.{kind}")}))
    });
    trial.measure(|| {
        api.call_each(calls, |info| {
            let listed = info["state"]["subjects"].as_object().context("no subjects")?.len() as u64;
            ensure!(listed == PAGE.min(subjects / KINDS), "{listed} subjects are listed");
            Ok(())
        })
    })
}

/// Reads every page of `STREAM.LIST`, and of `CONSUMER.LIST` for one stream.
pub(super) fn listings(trial: &mut Trial, count: u64) -> Result<Sample> {
    let mut api = orders(trial, json!({"max_consumers": count}), 10_000, repeated_order)?;
    api.create_consumers(ORDERS, count, of_kind)?;
    api.create_streams(count)?;
    trial.measure(|| {
        // The orders and the neighbour have a stream each.
        let streams = list(&mut api, "STREAM.LIST", "streams", count + 2)?;
        Ok(streams + list(&mut api, &format!("CONSUMER.LIST.{ORDERS}"), "consumers", count)?)
    })
}

/// Returns the number of pages.
fn list(api: &mut Api, subject: &str, field: &str, expected: u64) -> Result<u64> {
    let (mut listed, mut pages) = (0, 0);
    while listed < expected {
        let page = api.call(subject, json!({"offset": listed}))?;
        let entries = page[field].as_array().map_or(0, Vec::<Value>::len);
        ensure!(entries > 0 && page["total"] == expected, "{subject} ends after {listed}");
        (listed, pages) = (listed + entries as u64, pages + 1);
    }
    Ok(pages)
}

/// Four consumers read a stream of 1 kB messages after a restart, with nothing in the page cache.
pub(super) fn cold_replay(trial: &mut Trial, messages: u64) -> Result<Sample> {
    const CONSUMERS: u64 = 4;
    const PAYLOAD: [u8; 1000] = [b'x'; 1000];
    orders(trial, json!({}), 0, order)?.fill(ORDERS, messages, PAYLOAD.len(), repeated_order)?;
    trial.server.stop()?;
    disk::evict(trial.server.directory())?;
    trial.server.start_again()?;
    let mut api = trial.api()?;
    trial.measure(|| {
        api.create_consumers(ORDERS, CONSUMERS, |_| json!({"ack_policy": "none"}))?;
        api.pull(ORDERS, CONSUMERS, messages, |message| {
            ensure!(message.payload == PAYLOAD, "a consumer got {}", message.text());
            Ok(())
        })?;
        Ok(CONSUMERS * messages)
    })
}
