//! A connection, and the sockets at its ends.

use std::hash::Hash;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::task::{Context, Poll};

use nats_runtime_common::runtime::Socket;

use super::pipe::Pipe;
use super::{Network, State};

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) hosts: [IpAddr; 2],
    /// The outgoing pipe of each side.
    pub(super) pipes: [Pipe; 2],
    /// Whether each side still has its socket.
    pub(super) open: [bool; 2],
}

impl Connection {
    pub(super) fn reset(&mut self) {
        self.pipes.iter_mut().for_each(Pipe::reset);
    }
}

/// One end of a simulated TCP connection.
#[derive(Debug)]
pub struct Stream {
    pub(super) network: Network,
    pub(super) connection: u64,
    pub(super) side: usize,
}

impl Stream {
    /// This stream's connection, and whether what the other end sends is blocked.
    fn connection<'a>(&self, state: &'a mut State) -> (&'a mut Connection, bool) {
        let connection = state
            .connections
            .get_mut(&self.connection)
            .expect("a connection exists while either end is open");
        let partitioned =
            state.partitions.contains(&[1 - self.side, self.side].map(|it| connection.hosts[it]));
        (connection, partitioned)
    }
}

impl Socket for Stream {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut state = self.network.state.lock();
        let (connection, partitioned) = self.connection(&mut state);
        connection.pipes[1 - self.side].poll_read(cx, buffer, partitioned)
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut state = self.network.state.lock();
        let hosts = self.connection(&mut state).0.hosts;
        let delay = state.delays.get(&[hosts[self.side], hosts[1 - self.side]]).copied();
        let (connection, partitioned) = self.connection(&mut state);
        let written =
            connection.pipes[self.side].write(slices, partitioned, delay.unwrap_or_default())?;
        if !connection.open[1 - self.side] {
            connection.reset();
        }
        (self.network.clock.now(), self.connection, self.side, &written).hash(&mut state.digest);
        state.bytes_written += written.len() as u64;
        if let (0, Some((_, recording))) = (self.side, state.recordings.get_mut(&self.connection)) {
            recording.extend_from_slice(&written);
        }
        Ok(written.len())
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.network.state.lock();
        let (connection, partitioned) = self.connection(&mut state);
        connection.pipes[self.side].poll_writable(cx, partitioned).map(Ok)
    }

    fn shutdown_write(&self) {
        self.connection(&mut self.network.state.lock()).0.pipes[self.side].close();
    }
}

/// As in TCP, closing a socket with input that is unread or in flight resets the connection.
impl Drop for Stream {
    fn drop(&mut self) {
        let mut state = self.network.state.lock();
        let (connection, _) = self.connection(&mut state);
        connection.open[self.side] = false;
        connection.pipes[self.side].close();
        if !connection.pipes[1 - self.side].is_empty() {
            connection.reset();
        }
        if connection.open == [false; 2] {
            state.connections.remove(&self.connection);
        }
    }
}
