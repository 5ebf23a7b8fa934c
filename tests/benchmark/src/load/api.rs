//! A JetStream client that pipelines its requests, and fails on any reply that is an error.

use std::{
    fmt::Display,
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::inbox::{Inbox, Received, write_publish};
use crate::client::Client;

/// API requests in flight. The reference server drops requests when its queue for them is full.
const CALLS_IN_FLIGHT: u64 = 100;

const BATCH: u64 = 1000;

#[derive(Debug)]
pub(crate) struct Api {
    pub(crate) inbox: Inbox,
}

/// Polls `is_done` until it returns true, at intervals that grow with the time waited.
pub(crate) fn wait_for(
    what: &str,
    deadline: Instant,
    mut is_done: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !is_done()? {
        ensure!(Instant::now() < deadline, "timed out waiting for {what}");
        thread::sleep((start.elapsed() / 20).min(Duration::from_millis(50)));
    }
    Ok(())
}

impl Api {
    pub(crate) fn new(client: Client) -> Result<Self> {
        Ok(Self { inbox: Inbox::new(client)? })
    }

    /// Keeps up to `in_flight` of `requests` waiting for their one reply. Returns their number.
    pub(crate) fn pipeline<T>(
        &mut self,
        requests: impl Iterator<Item = T>,
        in_flight: u64,
        mut encode: impl FnMut(T, &mut Vec<u8>),
        mut on_reply: impl FnMut(Received) -> Result<()>,
    ) -> Result<u64> {
        let (mut requests, mut frames) = (requests.fuse(), Vec::new());
        let (mut sent, mut answered) = (0, 0);
        loop {
            frames.clear();
            for request in requests.by_ref().take((answered + in_flight - sent) as usize) {
                encode(request, &mut frames);
                sent += 1;
            }
            if answered == sent {
                return Ok(sent);
            }
            let received =
                self.inbox.send(&frames).and_then(|()| self.inbox.receive(&mut on_reply));
            answered += received.with_context(|| format!("after {answered} replies"))?;
            ensure!(answered <= sent, "a request was answered more than once");
        }
    }

    /// A [`Self::pipeline`] of publishes, each of which a stream must acknowledge.
    pub(crate) fn store<T>(
        &mut self,
        requests: impl Iterator<Item = T>,
        in_flight: u64,
        encode: impl FnMut(T, &mut Vec<u8>),
    ) -> Result<u64> {
        self.pipeline(requests, in_flight, encode, |reply| {
            ensure!(reply.is_ack(), "a publish gave {}", reply.text());
            Ok(())
        })
    }

    /// Adds `count` messages of `size` bytes to `stream`, asking for few acknowledgements.
    pub(crate) fn fill<S: Display>(
        &mut self,
        stream: &str,
        count: u64,
        size: usize,
        subject: impl Fn(u64) -> S,
    ) -> Result<()> {
        let (before, payload) = (self.state(stream, "messages")?, vec![b'x'; size]);
        self.store((0..count).step_by(BATCH as usize), 8, |first, frames| {
            let end = count.min(first + BATCH);
            for index in first..end {
                write_publish(frames, subject(index), (index + 1 == end).then_some(0), &payload);
            }
        })?;
        self.expect_messages(stream, before + count)
    }

    /// Sends each request to its subject under `$JS.API`.
    pub(crate) fn call_each(
        &mut self,
        calls: impl Iterator<Item = (String, Value)>,
        mut on_reply: impl FnMut(Value) -> Result<()>,
    ) -> Result<u64> {
        let encode = |(api, request): (String, Value), frames: &mut Vec<u8>| {
            let body = if request.is_null() { String::new() } else { request.to_string() };
            write_publish(frames, format_args!("$JS.API.{api}"), Some(0), body.as_bytes());
        };
        self.pipeline(calls, CALLS_IN_FLIGHT, encode, |reply| {
            let json = serde_json::from_slice::<Value>(reply.payload).ok();
            let json = json.filter(|json| json.get("error").is_none());
            on_reply(json.with_context(|| format!("a request gave {}", reply.text()))?)
        })
    }

    pub(crate) fn call(&mut self, api: &str, request: Value) -> Result<Value> {
        let mut response = Value::Null;
        let called = self.call_each([(api.into(), request)].into_iter(), |reply| {
            response = reply;
            Ok(())
        });
        called.with_context(|| format!("{api} failed"))?;
        Ok(response)
    }

    /// Creates a stream, which is a file stream unless `config` says otherwise.
    pub(crate) fn create_stream(&mut self, name: &str, mut config: Value) -> Result<()> {
        config["name"] = name.into();
        self.call(&format!("STREAM.CREATE.{name}"), config).map(drop)
    }

    /// Creates the file streams `S0`, `S1` and so on, for the subjects `s.0`, `s.1` and so on.
    pub(crate) fn create_streams(&mut self, count: u64) -> Result<()> {
        self.create_replicated_streams(0..count, 1)
    }

    /// Like [`Self::create_streams`], for the given `numbers` and with `replicas` replicas of each.
    pub(crate) fn create_replicated_streams(
        &mut self,
        numbers: Range<u64>,
        replicas: usize,
    ) -> Result<()> {
        let calls = numbers.map(|n| {
            let (name, subject) = (format!("S{n}"), format!("s.{n}"));
            let config = json!({"name": name, "subjects": [subject], "num_replicas": replicas});
            (format!("STREAM.CREATE.S{n}"), config)
        });
        self.call_each(calls, |_| Ok(())).map(drop).context("cannot create the streams")
    }

    /// Creates the durable consumers `c0`, `c1` and so on. Returns the sum of their backlogs.
    pub(crate) fn create_consumers(
        &mut self,
        stream: &str,
        count: u64,
        config: impl Fn(u64) -> Value,
    ) -> Result<u64> {
        let calls = (0..count).map(|n| {
            let mut config = config(n);
            config["durable_name"] = format!("c{n}").into();
            let request = json!({"stream_name": stream, "config": config});
            (format!("CONSUMER.CREATE.{stream}.c{n}"), request)
        });
        let mut pending = 0;
        let created = self.call_each(calls, |info| {
            pending += info["num_pending"].as_u64().context("no num_pending")?;
            Ok(())
        });
        created.context("cannot create the consumers")?;
        Ok(pending)
    }

    /// Pulls `each` messages from the first `consumers` of [`Self::create_consumers`] side by side.
    pub(crate) fn pull(
        &mut self,
        stream: &str,
        consumers: u64,
        each: u64,
        mut on_message: impl FnMut(Received) -> Result<()>,
    ) -> Result<()> {
        for first in (0..each).step_by(BATCH as usize) {
            let (batch, mut frames) = (BATCH.min(each - first), Vec::new());
            for n in 0..consumers {
                let subject = format_args!("$JS.API.CONSUMER.MSG.NEXT.{stream}.c{n}");
                write_publish(&mut frames, subject, Some(n), batch.to_string().as_bytes());
            }
            self.inbox.send(&frames)?;
            let mut received = 0;
            while received < batch * consumers {
                received += self.inbox.receive(&mut on_message)?;
            }
            ensure!(received == batch * consumers, "a pull gave more than its batch");
        }
        Ok(())
    }

    /// One number of a stream's state.
    pub(crate) fn state(&mut self, stream: &str, field: &str) -> Result<u64> {
        let info = self.call(&format!("STREAM.INFO.{stream}"), Value::Null)?;
        info["state"][field].as_u64().with_context(|| format!("{stream} has no {field}"))
    }

    pub(crate) fn expect_messages(&mut self, stream: &str, expected: u64) -> Result<()> {
        let messages = self.state(stream, "messages")?;
        ensure!(messages == expected, "{stream} has {messages} messages, not {expected}");
        Ok(())
    }

    pub(crate) fn await_empty(&mut self, stream: &str) -> Result<()> {
        wait_for("an empty stream", self.inbox.deadline(), || {
            Ok(self.state(stream, "messages")? == 0)
        })
    }
}
