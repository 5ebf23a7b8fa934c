//! Limits the log lines about failed gateway handshakes. Each member of a misconfigured cluster
//! dials every second, and fails in the same way each time.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;
use core::time::Duration;

use super::{Peer, Router};
use crate::types::Time;

/// How long a line is not logged again for the same IP address.
const INTERVAL: Duration = Duration::from_secs(60);

/// The most lines in one interval.
const MAX_LINES: usize = 64;

/// How much of a line is compared.
const MAX_COMPARED_CHARS: usize = 256;

/// The lines of the last interval, each with its remote address and its time.
#[derive(Debug, Default)]
pub(super) struct HandshakeLog(Vec<(Option<IpAddr>, String, Time)>);

impl Router {
    /// Whether the error `text` about `peer` should be only a debug line, and otherwise records it.
    pub(super) fn is_repeated_handshake_error(
        &self,
        peer: &Peer,
        text: fmt::Arguments<'_>,
    ) -> bool {
        // A link has a round-trip time once both ends have finished the handshake.
        if !peer.kind.rules().limits_handshake_log || peer.rtt().is_some() {
            return false;
        }
        let text: String = text.to_string().chars().take(MAX_COMPARED_CHARS).collect();
        let (ip, now) = (peer.address.map(|address| address.ip()), peer.started);
        self.handshake_log.with(|HandshakeLog(lines)| {
            lines.retain(|&(_, _, time)| now < time + INTERVAL);
            let is_repeated = lines.len() >= MAX_LINES
                || lines.iter().any(|line| (line.0, &line.1) == (ip, &text));
            if !is_repeated {
                lines.push((ip, text, now));
            }
            is_repeated
        })
    }
}
