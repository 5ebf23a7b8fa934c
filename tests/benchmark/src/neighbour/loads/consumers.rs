//! Loads that start, acknowledge and delete consumers.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{HOUR_NS, KINDS, ORDERS, PAYLOAD, Trial, of_kind, order, orders, repeated_order};
use crate::metric::Sample;

/// Each watcher reads the last value of a hundredth of the keys. The watchers pull, so that their
/// one connection is never a slow consumer.
pub(super) fn watchers(trial: &mut Trial, keys: u64) -> Result<Sample> {
    let mut api = orders(trial, json!({"max_msgs_per_subject": 1}), keys, order)?;
    trial.measure(|| {
        let pending = api.create_consumers(ORDERS, KINDS, |kind| {
            let mut config = of_kind(kind);
            config["deliver_policy"] = "last_per_subject".into();
            config["ack_policy"] = "none".into();
            config["mem_storage"] = true.into();
            config
        })?;
        ensure!(pending == keys, "the watchers have {pending} keys to read");
        api.pull(ORDERS, KINDS, keys / KINDS, |value| {
            ensure!(value.payload == PAYLOAD, "a watcher got {}", value.text());
            Ok(())
        })?;
        Ok(KINDS)
    })
}

/// Creates a thousand consumers of one order each, and then deletes them.
pub(super) fn churn(trial: &mut Trial, subjects: u64) -> Result<Sample> {
    const CONSUMERS: u64 = 1000;
    let mut api = orders(trial, json!({}), subjects, order)?;
    let sample = trial.measure(|| {
        let pending = api.create_consumers(ORDERS, CONSUMERS, |n| {
            let filter = format!("order.{}.*", n * subjects / CONSUMERS);
            json!({"filter_subject": filter, "ack_policy": "explicit"})
        })?;
        ensure!(pending == CONSUMERS, "the consumers have {pending} messages to read");
        let deletes =
            (0..CONSUMERS).map(|n| (format!("CONSUMER.DELETE.{ORDERS}.c{n}"), Value::Null));
        api.call_each(deletes, |_| Ok(()))
    })?;
    ensure!(api.state(ORDERS, "consumer_count")? == 0, "a consumer is left");
    Ok(sample)
}

/// One ack removes every message of a stream with interest retention.
pub(super) fn ack_all(trial: &mut Trial, messages: u64) -> Result<Sample> {
    let mut api = orders(trial, json!({"retention": "interest"}), 0, repeated_order)?;
    let config = json!({"ack_policy": "all", "max_ack_pending": -1, "ack_wait": HOUR_NS});
    api.create_consumers(ORDERS, 1, |_| config.clone())?;
    api.fill(ORDERS, messages, PAYLOAD.len(), repeated_order)?;
    let mut last = String::new();
    api.pull(ORDERS, 1, messages, |message| {
        message.reply()?.clone_into(&mut last);
        Ok(())
    })?;
    api.expect_messages(ORDERS, messages)?;
    trial.measure(|| {
        api.inbox.request(&last, "+ACK")?;
        api.await_empty(ORDERS).map(|()| 1)
    })
}
