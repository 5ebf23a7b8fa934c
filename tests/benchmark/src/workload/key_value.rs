//! Key-value workloads, on a file bucket with a history of one in which every key has a value.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{jetstream::payload, replicated::create_stream, timed_after_warm_up};
use crate::{
    load::{Api, pseudo_random, write_publish},
    metric::Sample,
    server::{Launcher, Server},
};

const KEYS: u64 = 10_000;
const IN_FLIGHT: u64 = 1000;

/// Overwrites random keys.
pub(crate) fn put(launcher: Launcher, duration: Duration) -> Result<Sample> {
    launcher.with_server(|server| {
        let (mut api, mut revisions) = (full_bucket(server)?, KEYS);
        let sample = timed_after_warm_up(server, 3 * duration, |deadline| {
            let puts = api.store(random_keys(deadline), IN_FLIGHT, write_put)?;
            revisions += puts;
            Ok(puts)
        })?;
        ensure!(api.state("KV_B", "last_seq")? == revisions, "a put was lost");
        api.expect_messages("KV_B", KEYS)?;
        Ok(sample)
    })
}

/// Reads random keys with direct gets, as the client libraries do.
pub(crate) fn get(launcher: Launcher, duration: Duration) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut api = full_bucket(server)?;
        server.await_idle()?;
        let write_get = |key, frames: &mut Vec<u8>| {
            let subject = format_args!("$JS.API.DIRECT.GET.KV_B.$KV.B.{key}");
            write_publish(frames, subject, Some(key), b"");
        };
        timed_after_warm_up(server, duration, |deadline| {
            api.pipeline(random_keys(deadline), IN_FLIGHT, write_get, |reply| {
                let (_, key) = reply.subject()?.rsplit_once('.').context("not a reply subject")?;
                ensure!(reply.payload == payload(key.parse()?), "key {key} has the wrong value");
                Ok(())
            })
        })
    })
}

fn full_bucket(server: &Server) -> Result<Api> {
    let config = json!({
        "subjects": ["$KV.B.>"], "max_msgs_per_subject": 1, "discard": "new",
        "allow_direct": true, "allow_rollup_hdrs": true, "deny_delete": true,
    });
    let mut api = Api::new(create_stream(server, "KV_B", config)?.connect()?)?;
    api.store(0..KEYS, IN_FLIGHT, write_put)?;
    Ok(api)
}

fn write_put(key: u64, frames: &mut Vec<u8>) {
    write_publish(frames, format_args!("$KV.B.{key}"), Some(key), &payload(key));
}

fn random_keys(deadline: Instant) -> impl Iterator<Item = u64> {
    (0..)
        .take_while(move |index| index % 100 != 0 || Instant::now() < deadline)
        .map(|index| pseudo_random(index) % KEYS)
}
