//! The neighbour: a client that sends a small request every 5 ms, and times each answer.

use std::{
    io::Write,
    net::TcpStream,
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::{
    load::{Api, Inbox},
    server::Server,
    stats::{Latencies, Schedule},
    workload::await_interest,
};

const PER_SECOND: u32 = 200;

/// The neighbour's request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Probe {
    /// A publish to a file stream of its own, answered by the acknowledgement.
    Publish,
    Ping,
    /// A core message, published on the remote server and received on the local one.
    AcrossLink,
}

impl Probe {
    /// Creates what the probe needs on a fresh server.
    pub(super) fn prepare(self, server: &Server) -> Result<()> {
        match self {
            Self::Publish => Api::new(server.connect()?)?
                .create_stream("NEIGHBOUR", json!({"subjects": ["neighbour"]})),
            Self::Ping | Self::AcrossLink => Ok(()),
        }
    }

    fn frame(self) -> &'static [u8] {
        match self {
            Self::Publish => b"PUB neighbour _INBOX.neighbour 2\r\nhi\r\n",
            Self::Ping => b"PING\r\n",
            Self::AcrossLink => b"PUB _INBOX.neighbour 2\r\nhi\r\n",
        }
    }
}

#[derive(Debug)]
pub(super) struct Neighbour {
    probe: Probe,
    requests: TcpStream,
    answers: Inbox,
}

impl Neighbour {
    pub(super) fn connect(server: &Server, probe: Probe, deadline: Instant) -> Result<Self> {
        let answers = Inbox::on(server.connect()?, "_INBOX.neighbour")?.until(deadline);
        let requests = match probe {
            Probe::Publish | Probe::Ping => answers.socket().try_clone()?,
            Probe::AcrossLink => {
                let remote = server.remote().context("the set-up has no second server")?;
                await_interest(remote, server)?;
                remote.connect()?.into_transport().socket().try_clone()?
            }
        };
        Ok(Self { probe, requests, answers })
    }

    /// Sends requests until `stop` is set, and waits for all answers. No request waits for an
    /// earlier answer, and each wait counts from the time at which the request was due, so a stall
    /// counts against every request that it delayed.
    pub(super) fn run(self, start: Instant, stop: &AtomicBool) -> Result<Latencies> {
        let Self { probe, mut requests, mut answers } = self;
        let (due_sender, due_times) = mpsc::channel();
        thread::scope(|scope| {
            let sending = scope.spawn(move || {
                let schedule = Schedule::per_second(PER_SECOND);
                for due in (0..).map(|index| start + schedule.time_of(index)) {
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    if stop.load(Relaxed) || due_sender.send(due).is_err() {
                        break;
                    }
                    requests.write_all(probe.frame())?;
                }
                anyhow::Ok(())
            });
            let waits = time_answers(probe, &mut answers, due_times);
            sending.join().expect("sending does not panic").and(waits)
        })
        .context("the neighbour failed")
    }
}

/// Pairs each due time with the next answer.
fn time_answers(
    probe: Probe,
    answers: &mut Inbox,
    due_times: mpsc::Receiver<Instant>,
) -> Result<Latencies> {
    let (mut waits, mut messages, mut arrival) = (Latencies::new(), 0, Instant::now());
    for (index, due) in (0..).zip(due_times) {
        while messages + answers.pongs() <= index {
            messages += answers.receive(|answer| {
                let is_right = match probe {
                    Probe::Publish => answer.is_ack(),
                    Probe::Ping => false,
                    Probe::AcrossLink => answer.payload == b"hi",
                };
                ensure!(is_right, "the answer is {}", answer.text());
                Ok(())
            })?;
            arrival = Instant::now();
        }
        waits.record(arrival - due);
    }
    ensure!(messages + answers.pongs() > 0, "no request was sent");
    Ok(waits)
}
