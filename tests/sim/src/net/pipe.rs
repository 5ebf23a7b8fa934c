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
    /// How many of `bytes` the reader may have.
    arrived: usize,
    /// For the rest, in order: when how many more arrive.
    travelling: VecDeque<(Duration, usize)>,
    end: Option<End>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// What the reader finds after the last byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum End {
    Closed,
    Reset,
}

impl Pipe {
    pub(super) fn new(clock: Clock, conditions: Conditions, rng: Rng) -> Self {
        let (bytes, travelling) = Default::default();
        Self {
            clock,
            conditions,
            rng,
            bytes,
            arrived: 0,
            travelling,
            end: None,
            reader: None,
            writer: None,
        }
    }

    /// Takes what fits, and returns it.
    pub(super) fn write(
        &mut self,
        slices: &[IoSlice<'_>],
        partitioned: bool,
    ) -> io::Result<Vec<u8>> {
        if self.is_broken(partitioned) {
            return Err(ErrorKind::BrokenPipe.into());
        } else if self.room() == 0 {
            return Err(ErrorKind::WouldBlock.into());
        }
        let possible = self.room().min(slices.iter().map(|slice| slice.len()).sum());
        let count = self.conditions.portion(possible, &mut self.rng);
        let mut taken = Vec::with_capacity(count);
        for slice in slices {
            taken.extend_from_slice(&slice[..slice.len().min(count - taken.len())]);
        }
        if self.end.is_some() {
            // The writer has yet to hear of the reset.
            return Ok(taken);
        }
        self.bytes.extend(&taken);
        self.travelling.push_back((self.clock.now() + self.conditions.delay(&mut self.rng), count));
        self.wake_reader_on_arrival();
        Ok(taken)
    }

    pub(super) fn poll_writable(&mut self, cx: &mut Context<'_>, partitioned: bool) -> Poll<()> {
        if self.room() > 0 || self.is_broken(partitioned) {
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
            self.take_arrivals();
            if self.arrived > 0 {
                let count = self.conditions.portion(self.arrived.min(buffer.len()), &mut self.rng);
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

    /// Ends the stream behind what was written.
    pub(super) fn close(&mut self) {
        self.end.get_or_insert(End::Closed);
        self.wake_both();
    }

    /// Ends the stream, and loses what is still on its way.
    pub(super) fn reset(&mut self) {
        self.take_arrivals();
        self.bytes.truncate(self.arrived);
        self.travelling.clear();
        self.end = Some(End::Reset);
        self.wake_both();
    }

    pub(super) fn wake_both(&mut self) {
        self.reader.take().into_iter().chain(self.writer.take()).for_each(Waker::wake);
    }

    fn is_broken(&self, partitioned: bool) -> bool {
        self.end == Some(End::Closed) || (self.end == Some(End::Reset) && !partitioned)
    }

    fn room(&self) -> usize {
        self.conditions.capacity - self.bytes.len()
    }

    fn take_arrivals(&mut self) {
        let now = self.clock.now();
        while let Some((_, count)) = self.travelling.pop_front_if(|(due, _)| *due <= now) {
            self.arrived += count;
        }
    }

    fn wake_reader_on_arrival(&mut self) {
        if let Some(&(due, _)) = self.travelling.front()
            && let Some(reader) = self.reader.take()
        {
            self.clock.wake_at(due, reader);
        }
    }
}
