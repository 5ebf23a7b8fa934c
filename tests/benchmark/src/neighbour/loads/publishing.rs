//! Loads that publish to streams.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{HOUR_NS, ORDERS, PAYLOAD, Trial, orders, repeated_order};
use crate::{
    client::Client,
    load::{Inbox, wait_for, write_publish},
    metric::{Metric, Sample},
};

/// Publishes to each stream in turn, until each holds 33 kB.
pub(super) fn spread(trial: &mut Trial, streams: u64) -> Result<Sample> {
    const LENGTH: u64 = 33;
    let mut api = trial.api()?;
    api.create_streams(streams)?;
    let sample = trial.measure(|| {
        api.store(0..streams * LENGTH, 1000, |index, frames| {
            write_publish(frames, format_args!("s.{}", index % streams), Some(0), &[b'x'; 1000]);
        })
    })?;
    api.expect_messages(&format!("S{}", streams - 1), LENGTH)?;
    Ok(sample)
}

/// Every message concerns every consumer. At most 90,000 publishes are in flight, because the
/// reference server refuses those beyond 100,000.
pub(super) fn burst(trial: &mut Trial, messages: u64) -> Result<Sample> {
    let mut api = orders(trial, json!({}), 0, repeated_order)?;
    api.create_consumers(ORDERS, 1000, |_| json!({"ack_policy": "explicit"}))?;
    let sample = trial.measure(|| {
        api.store(0..messages, 90_000, |index, frames| {
            write_publish(frames, repeated_order(index), Some(0), &PAYLOAD[..16]);
        })
    })?;
    api.expect_messages(ORDERS, messages)?;
    Ok(sample)
}

/// Restarts the server with a full duplicate window, and repeats the first message's id.
pub(super) fn first_id(trial: &mut Trial, ids: u64) -> Result<Sample> {
    let connect = |trial: &Trial| {
        trial.api_on(Client::nats_with(trial.server.address(), r#""headers":true,"#)?)
    };
    orders(trial, json!({"duplicate_window": HOUR_NS}), 0, repeated_order)?;
    connect(trial)?.store((0..ids).step_by(1000), 8, |first, frames| {
        let end = ids.min(first + 1000);
        (first..end).for_each(|id| write_with_id(frames, id, id + 1 == end));
    })?;
    trial.server.stop()?;
    trial.server.start_again()?;

    let mut api = connect(trial)?;
    let encode = |id, frames: &mut Vec<u8>| write_with_id(frames, id, true);
    let sample = trial.measure_at_once(|| {
        api.pipeline(0..1, 1, encode, |reply| {
            let ack: Value = serde_json::from_slice(reply.payload)?;
            ensure!(ack["duplicate"] == true && ack["seq"] == 1, "a repeated id gave {ack}");
            Ok(())
        })
    })?;
    api.expect_messages(ORDERS, ids)?;
    Ok(sample)
}

fn write_with_id(frames: &mut Vec<u8>, id: u64, wants_ack: bool) {
    let headers = format!("NATS/1.0\r\nNats-Msg-Id: {id}\r\n\r\n");
    let reply = if wants_ack { format!("{}.0 ", Inbox::SUBJECT) } else { String::new() };
    let size = headers.len();
    frames.extend(format!("HPUB order.0.0 {reply}{size} {size}\r\n{headers}\r\n").as_bytes());
}

/// Publishes as fast as the socket accepts. A server may slow the client down or drop messages.
pub(super) fn flood(trial: &mut Trial, messages: u64) -> Result<Sample> {
    const BLOCK: u64 = 1000;
    let mut api = orders(trial, json!({}), 0, repeated_order)?;
    let mut block = Vec::new();
    (0..BLOCK).for_each(|index| write_publish(&mut block, repeated_order(index), None, &PAYLOAD));
    let mut stored = 0;
    let mut sample = trial.measure(|| {
        (0..messages / BLOCK).try_for_each(|_| api.inbox.send(&block))?;
        // One more publish, repeated while it is refused, is stored after the rest.
        wait_for("the stream to accept a publish", trial.deadline, || {
            let ack: Value = serde_json::from_slice(&api.inbox.request("order.last", "")?)?;
            stored = ack["seq"].as_u64().unwrap_or(0).saturating_sub(1);
            Ok(ack.get("error").is_none())
        })?;
        ensure!(stored > 0, "nothing was stored");
        Ok(stored)
    })?;
    api.expect_messages(ORDERS, stored + 1)?;
    let dropped = messages.checked_sub(stored).context("more was stored than published")?;
    sample.insert(Metric::Dropped, dropped as f64);
    Ok(sample)
}
