//! Pairs of connections with one request in flight each, and a new reply subject every time.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{subscriber, timed_after_warm_up};
use crate::{
    delivery::{Exact, ExpectedFrames},
    load::{Connection, READ_SIZE, Reactor},
    metric::Sample,
    server::{Launcher, Server},
};

const PAYLOAD: [u8; 128] = [b'x'; 128];
const REQUESTER: usize = 0;
const RESPONDER: usize = 1;

/// Counts both requests and replies, so a round trip is two messages.
pub(crate) fn run(launcher: Launcher, duration: Duration, pairs: usize) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut reactor = Reactor::new()?;
        let mut pairs: Vec<_> =
            (0..pairs).map(|id| Pair::connect(server, &reactor, id)).collect::<Result<_>>()?;
        let mut buffer = vec![0; READ_SIZE];
        let sample = timed_after_warm_up(server, duration, |deadline| {
            pairs.iter_mut().try_for_each(|pair| pair.send(REQUESTER))?;
            let (mut in_flight, mut delivered) = (pairs.len(), 0);
            while in_flight > 0 {
                let is_past_deadline = Instant::now() >= deadline;
                for token in reactor.readable(true)? {
                    let (pair, side) = (&mut pairs[token / 2], token % 2);
                    if !pair.receive(side, &mut buffer)? {
                        continue;
                    }
                    delivered += 1;
                    if side == REQUESTER && is_past_deadline {
                        in_flight -= 1;
                    } else {
                        pair.send(side)?;
                    }
                }
            }
            Ok(delivered)
        })?;

        // A duplicate of the last message would arrive before the PONGs to these PINGs.
        let mut connections: Vec<_> =
            pairs.iter_mut().flat_map(|pair| &mut pair.connections).collect();
        connections.iter_mut().try_for_each(|connection| connection.ping())?;
        while connections.iter().any(|connection| connection.awaits_pong()) {
            reactor
                .readable(true)?
                .try_for_each(|token| connections[token].receive(&mut buffer))?;
        }
        Ok(sample)
    })
}

struct Pair {
    id: usize,
    connections: [Connection<Exact>; 2],
    frame: Vec<u8>,
}

impl Pair {
    fn connect(server: &Server, reactor: &Reactor, id: usize) -> Result<Self> {
        let connection = |side, subject: String| {
            let client = subscriber(server, &format!("SUB {subject} 1\r\n"))?;
            Connection::new(client, Exact::default(), reactor, 2 * id + side)
        };
        let connections = [
            connection(REQUESTER, format!("_INBOX.{id}.*"))?,
            connection(RESPONDER, format!("service.{id}"))?,
        ];
        Ok(Self { id, connections, frame: Vec::new() })
    }

    /// Returns whether the message that `side` was waiting for has arrived.
    fn receive(&mut self, side: usize, buffer: &mut [u8]) -> Result<bool> {
        let connection = &mut self.connections[side];
        let before = connection.checker.frames.received();
        connection.receive(buffer)?;
        Ok(connection.checker.frames.received() > before)
    }

    /// Sends the request or the reply from `side`, and sets the frame that the other side expects.
    fn send(&mut self, side: usize) -> Result<()> {
        self.encode(side, "MSG", " 1")?;
        self.connections[1 - side].checker.frames.expect(&self.frame);
        self.encode(side, "PUB", "")?;
        self.connections[side].send(&self.frame)
    }

    fn encode(&mut self, side: usize, verb: &str, sid: &str) -> Result<()> {
        let (id, size) = (self.id, PAYLOAD.len());
        let number = self.connections[REQUESTER].checker.frames.received();
        let frame = &mut self.frame;
        frame.clear();
        match side {
            REQUESTER => write!(frame, "{verb} service.{id}{sid} _INBOX.{id}.{number} {size}\r\n")?,
            _ => write!(frame, "{verb} _INBOX.{id}.{number}{sid} {size}\r\n")?,
        }
        frame.extend_from_slice(&PAYLOAD);
        frame.extend_from_slice(b"\r\n");
        Ok(())
    }
}
