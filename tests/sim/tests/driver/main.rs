//! The driver of one server, under the simulator.

mod backpressure;
mod disks;
mod keepalive;
mod names;
mod simulator;
mod slices;
mod traffic;

use std::time::Duration;

use nats_runtime_common::CloseReason;
use natsd_sim::{Message, Options, Server};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

fn options(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

fn close_reasons(server: &Server) -> Vec<CloseReason> {
    server.closed_connections().iter().map(|report| report.closed.unwrap().1).collect()
}

/// A payload of `number`, followed by `padding` bytes derived from `number`.
fn numbered(number: u32, padding: usize) -> Vec<u8> {
    [&number.to_be_bytes()[..], &vec![number as u8; padding]].concat()
}

/// The number in each message's payload. Panics if a payload is corrupt.
fn numbers<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<u32> {
    let number = |Message { payload, .. }: &Message| {
        let (number, padding) = payload.split_first_chunk().unwrap();
        let number = u32::from_be_bytes(*number);
        assert!(*payload == numbered(number, padding.len()), "message {number} is damaged");
        number
    };
    messages.into_iter().map(number).collect()
}

/// The numbers `0..count`.
fn first(count: usize) -> Vec<u32> {
    (0..).take(count).collect()
}
