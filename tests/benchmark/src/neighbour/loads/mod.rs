//! The loads. Each exercises a loop in the server whose length a user decides.

mod consumers;
mod link;
mod publishing;
mod reading;
mod removal;
mod router;

use anyhow::Result;
use serde_json::{Value, json};

use super::{Load, Probe, Run, Trial};
use crate::{load::Api, workload::jetstream};

#[rustfmt::skip]
pub(crate) fn all() -> Vec<Load> {
    let on = |setup, probe| move |name, size, run: Run| Load { name, setup, probe, size, run };
    let stored = on(jetstream::DEFAULT, Probe::Publish);
    let core = on(router::MONITORED, Probe::Ping);
    let (route, leaf) = (on(link::ROUTE, Probe::AcrossLink), on(link::LEAF, Probe::AcrossLink));
    vec![
        stored("Neighbour: 100 consumers behind, expiry at 20,000/s", 100, removal::steady_expiry),
        stored("Neighbour: 300,000 subjects, purge of one", 300_000, removal::purge_subject),
        stored("Neighbour: 3,000 streams take 33 kB each", 3000, publishing::spread),
        stored("Neighbour: 1,000 streams, erase of one message", 1000, removal::erase),
        stored("Neighbour: 90,000 publishes at once to 1,000 consumers", 90_000, publishing::burst),
        stored("Neighbour: 500,000 keys, 100 watchers start", 500_000, consumers::watchers),
        stored("Neighbour: 1,000,000 message ids after a start", 1_000_000, publishing::first_id),
        route("Neighbour: 6 MB over a route wait for a slow sync", 6, link::slow_sync),
        leaf("Neighbour: 6 MB over a leaf wait for a slow sync", 6, link::slow_sync),
        core("Neighbour: 2,000 imports, reload of 20 accounts", 2000, router::reload),
        core("Neighbour: 500,000 subscriptions close", 500_000, router::close),
        core("Neighbour: 200 subscribers never read", 200, router::never_read),
        stored("Neighbour: 1,000,000 messages, purge of all", 1_000_000, removal::purge_all),
        stored("Neighbour: 1,000,000 messages expire at once", 1_000_000, removal::sudden_expiry),
        stored("Neighbour: 200,000 messages, one ack for all", 200_000, consumers::ack_all),
        stored("Neighbour: 1,000 consumers, delete of their stream", 1000, removal::delete_stream),
        stored("Neighbour: 500,000 subjects, 1,000 consumers come and go", 500_000, consumers::churn),
        stored("Neighbour: 500,000 subjects, filtered stream info", 500_000, reading::subjects),
        stored("Neighbour: 2,000 streams and as many consumers listed", 2000, reading::listings),
        stored("Neighbour: 200,000 cold messages replayed 4 times", 200_000, reading::cold_replay),
        stored("Neighbour: 1,000,000 publishes that await no ack", 1_000_000, publishing::flood),
    ]
}

/// The stream that most loads use.
const ORDERS: &str = "ORDERS";

/// The number of different last tokens of an [`order`].
const KINDS: u64 = 100;

const PAYLOAD: [u8; 128] = [b'x'; 128];

const HOUR_NS: u64 = 3600 * 1_000_000_000;

/// Creates [`ORDERS`] with the settings in `config`, and stores `count` messages in it.
fn orders(trial: &Trial, mut config: Value, count: u64, subject: fn(u64) -> String) -> Result<Api> {
    let mut api = trial.api()?;
    config["subjects"] = json!(["order.>"]);
    api.create_stream(ORDERS, config)?;
    api.fill(ORDERS, count, PAYLOAD.len(), subject)?;
    Ok(api)
}

/// A new subject for each `index`.
fn order(index: u64) -> String {
    format!("order.{index}.{}", index % KINDS)
}

/// One of [`KINDS`] subjects, for a load in which only the number of messages matters.
fn repeated_order(index: u64) -> String {
    order(index % KINDS)
}

/// The configuration of a consumer of one kind of [`order`], whose filter has no useful prefix.
fn of_kind(index: u64) -> Value {
    json!({"filter_subject": format!("order.*.{}", index % KINDS), "ack_policy": "explicit"})
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_number_in_a_name_is_the_size_that_scales() {
        for load in super::all() {
            let number = load.name.strip_prefix("Neighbour: ").unwrap().split(' ').next().unwrap();
            assert_eq!(number.replace(',', ""), load.size.to_string(), "{}", load.name);
        }
    }
}
