//! One direction of a connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;

use super::Conditions;
use crate::clock::Clock;

#[derive(Debug)]
pub(super) struct Pipe {
    clock: Clock,
    conditions: Conditions,
    rng: Rng,
    bytes: VecDeque<u8>,
    /// How many of `bytes` have arrived and can be read.
    arrived: usize,
    /// The arrival time and length of each write that has not arrived yet, in order.
    in_flight: VecDeque<(Duration, usize)>,
    end: Option<End>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// How the stream ends after the last byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum End {
    Closed,
    Reset,
}

impl Pipe {
    pub(super) fn new(clock: Clock, conditions: Conditions, rng: Rng) -> Self {
        let (bytes, in_flight) = Default::default();
        Self {
            clock,
            conditions,
            rng,
            bytes,
            arrived: 0,
            in_flight,
            end: None,
            reader: None,
            writer: None,
        }
    }

    /// Buffers as many bytes as fit, or fewer for a short write, and returns the accepted bytes.
    pub(super) fn write(
        &mut self,
        slices: &[IoSlice<'_>],
        partitioned: bool,
        added_delay: Duration,
    ) -> io::Result<Vec<u8>> {
        if self.is_broken(partitioned) {
            return Err(ErrorKind::BrokenPipe.into());
        } else if self.free_space() == 0 {
            return Err(ErrorKind::WouldBlock.into());
        }
        let possible = self.free_space().min(slices.iter().map(|slice| slice.len()).sum());
        let count = self.conditions.transfer_len(possible, &mut self.rng);
        let mut taken = Vec::with_capacity(count);
        for slice in slices {
            taken.extend_from_slice(&slice[..slice.len().min(count - taken.len())]);
        }
        if self.end.is_some() {
            // A partition hides the reset from the writer, so the write succeeds and the bytes are
            // lost.
            return Ok(taken);
        }
        self.bytes.extend(&taken);
        let delay = self.conditions.delay(&mut self.rng) + added_delay;
        self.in_flight.push_back((self.clock.now() + delay, count));
        self.wake_reader_on_arrival();
        Ok(taken)
    }

    pub(super) fn poll_writable(&mut self, cx: &mut Context<'_>, partitioned: bool) -> Poll<()> {
        if self.free_space() > 0 || self.is_broken(partitioned) {
            return Poll::Ready(());
        }
        self.writer = Some(cx.waker().clone());
        Poll::Pending
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
        partitioned: bool,
    ) -> Poll<io::Result<usize>> {
        if !partitioned {
            self.update_arrived();
            if self.arrived > 0 {
                let count =
                    self.conditions.transfer_len(self.arrived.min(buffer.len()), &mut self.rng);
                self.arrived -= count;
                self.writer.take().into_iter().for_each(Waker::wake);
                return Poll::Ready(self.bytes.read_exact(&mut buffer[..count]).map(|()| count));
            }
            match self.end.filter(|_| self.bytes.is_empty()) {
                Some(End::Closed) => return Poll::Ready(Ok(0)),
                Some(End::Reset) => return Poll::Ready(Err(ErrorKind::ConnectionReset.into())),
                None => {}
            }
        }
        self.reader = Some(cx.waker().clone());
        if !partitioned {
            self.wake_reader_on_arrival();
        }
        Poll::Pending
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Closes the stream. The reader gets EOF after the bytes already written.
    pub(super) fn close(&mut self) {
        self.end.get_or_insert(End::Closed);
        self.wake_both();
    }

    /// Resets the stream, and discards the bytes in flight.
    pub(super) fn reset(&mut self) {
        self.update_arrived();
        self.bytes.truncate(self.arrived);
        self.in_flight.clear();
        self.end = Some(End::Reset);
        self.wake_both();
    }

    pub(super) fn wake_both(&mut self) {
        self.reader.take().into_iter().chain(self.writer.take()).for_each(Waker::wake);
    }

    fn is_broken(&self, partitioned: bool) -> bool {
        self.end == Some(End::Closed) || (self.end == Some(End::Reset) && !partitioned)
    }

    fn free_space(&self) -> usize {
        self.conditions.capacity - self.bytes.len()
    }

    fn update_arrived(&mut self) {
        let now = self.clock.now();
        while let Some((_, count)) = self.in_flight.pop_front_if(|(due, _)| *due <= now) {
            self.arrived += count;
        }
    }

    fn wake_reader_on_arrival(&mut self) {
        if let Some(&(due, _)) = self.in_flight.front()
            && let Some(reader) = self.reader.take()
        {
            self.clock.wake_at(due, reader);
        }
    }
}
