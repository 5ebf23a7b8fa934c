//! Pairs of connections with one request in flight each, and a new reply subject every time.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{subscriber, warmed};
use crate::{
    delivery::{Exact, Frames},
    load::{Link, READ_SIZE, Reactor},
    metric::Sample,
    server::{Launcher, Server},
};

const PAYLOAD: [u8; 128] = [b'x'; 128];
const REQUESTER: usize = 0;
const RESPONDER: usize = 1;

/// Counts requests and replies alike, so a round trip is two messages.
pub(crate) fn run(launcher: Launcher, duration: Duration, pairs: usize) -> Result<Sample> {
    launcher.with_server(|server| {
        let mut reactor = Reactor::new()?;
        let mut pairs: Vec<_> =
            (0..pairs).map(|id| Pair::connect(server, &reactor, id)).collect::<Result<_>>()?;
        let mut buffer = vec![0; READ_SIZE];
        let sample = warmed(server, duration, |deadline| {
            pairs.iter_mut().try_for_each(|pair| pair.send(REQUESTER))?;
            let (mut in_flight, mut delivered) = (pairs.len(), 0);
            while in_flight > 0 {
                let time_is_up = Instant::now() >= deadline;
                for token in reactor.readable(true)? {
                    let (pair, side) = (&mut pairs[token / 2], token % 2);
                    if !pair.receive(side, &mut buffer)? {
                        continue;
                    }
                    delivered += 1;
                    if side == REQUESTER && time_is_up {
                        in_flight -= 1;
                    } else {
                        pair.send(side)?;
                    }
                }
            }
            Ok(delivered)
        })?;

        // A doubled last message would come before these are answered.
        let mut links: Vec<_> = pairs.iter_mut().flat_map(|pair| &mut pair.links).collect();
        links.iter_mut().try_for_each(|link| link.ping())?;
        while links.iter().any(|link| link.awaits_pong()) {
            reactor.readable(true)?.try_for_each(|token| links[token].receive(&mut buffer))?;
        }
        Ok(sample)
    })
}

struct Pair {
    id: usize,
    links: [Link<Exact>; 2],
    frame: Vec<u8>,
}

impl Pair {
    fn connect(server: &Server, reactor: &Reactor, id: usize) -> Result<Self> {
        let link = |side, subject: String| {
            let client = subscriber(server, &format!("SUB {subject} 1\r\n"))?;
            Link::new(client, Exact::default(), reactor, 2 * id + side)
        };
        let links =
            [link(REQUESTER, format!("_INBOX.{id}.*"))?, link(RESPONDER, format!("service.{id}"))?];
        Ok(Self { id, links, frame: Vec::new() })
    }

    /// Returns whether the message that `side` was waiting for has arrived.
    fn receive(&mut self, side: usize, buffer: &mut [u8]) -> Result<bool> {
        let link = &mut self.links[side];
        let before = link.checker.frames.received();
        link.receive(buffer)?;
        Ok(link.checker.frames.received() > before)
    }

    /// Sends the request or the reply, and tells the other side what to expect.
    fn send(&mut self, side: usize) -> Result<()> {
        self.encode(side, "MSG", " 1")?;
        self.links[1 - side].checker.frames.expect(&self.frame);
        self.encode(side, "PUB", "")?;
        self.links[side].send(&self.frame)
    }

    fn encode(&mut self, side: usize, verb: &str, sid: &str) -> Result<()> {
        let (id, size) = (self.id, PAYLOAD.len());
        let number = self.links[REQUESTER].checker.frames.received();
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
