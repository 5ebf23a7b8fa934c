//! Decodes the S2 stream of a compressed leaf connection, in front of the parser.

use super::input::Stop;
use super::link::LinkStage;
use super::{Connection, Phase};
use crate::cluster::LinkError;
use crate::output::Outbox;
use crate::router::{Access, InputStatus};
use crate::s2::{self, Decoder};
use crate::state::ServerState;
use crate::types::{CloseReason, Level, Time};

/// The most bytes in a chunk from a server that is not authenticated. Its CONNECT fits.
const MAX_UNAUTHENTICATED_CHUNK: usize = 128 << 10;

/// The most decoded bytes to process in one call. A few bytes of input can stand for megabytes.
const MAX_DECODED: usize = 256 << 10;

impl Connection {
    /// The most bytes that an S2 chunk from the other end may have.
    pub fn max_chunk(&self) -> usize {
        match self.link {
            Some((_, LinkStage::Trusted)) => s2::MAX_BLOCK,
            _ => MAX_UNAUTHENTICATED_CHUNK,
        }
    }

    pub(super) fn process_compressed_input(
        &mut self,
        decoder: &mut Decoder,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Stop {
        // As with the size of a read, one call must not make a healthy subscriber exceed
        // `max_pending`.
        let mut budget = (access.router().options().max_pending / 16).clamp(512, MAX_DECODED);
        loop {
            let is_decoded = !decoder.decoded().is_empty();
            let offered = match decoder.decoded() {
                [] => &input[..decoder.raw.min(input.len())],
                decoded => &decoded[..decoded.len().min(budget)],
            };
            let mut rest = offered;
            let stop = self.process_plain_input(&mut rest, access, out, now);
            let len = offered.len() - rest.len();
            if is_decoded {
                decoder.consume(len);
                budget -= len;
            } else {
                (decoder.raw, *input) = (decoder.raw - len, &input[len..]);
            }
            if self.phase == Phase::Closing {
                (*decoder, *input) = (Decoder::default(), &[]);
            }
            if !matches!(stop, Stop::Incomplete { .. })
                || (input.is_empty() && decoder.decoded().is_empty())
            {
                return stop;
            } else if budget == 0 {
                return Stop::Yield(InputStatus::Yield);
            } else if access.is_exclusive() {
                // Decompressing must not hold up other connections.
                return Stop::Yield(InputStatus::Again);
            }
            if decoder.raw == 0
                && decoder.decoded().is_empty()
                && let Err(error) = decoder.read_chunk(input, self.max_chunk())
            {
                (*decoder, *input) = (Decoder::default(), &[]);
                let cause = format_args!("read error: {error}");
                let error = LinkError::log_only(CloseReason::ReadError, Level::Error, cause);
                self.fail_link(access.router(), error, out);
            }
        }
    }
}
