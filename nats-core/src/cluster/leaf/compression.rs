//! Negotiates S2 compression on a leaf connection, and picks its level.
//!
//! ```text
//! the server that dials                 the server that accepts
//!                      ◀── INFO         its mode
//! its mode             INFO ──▶         only if they agree on compression; the last plain bytes
//!                      ◀── INFO         the first INFO again, compressed
//!                      CONNECT ──▶
//! ```

use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::wire::LeafInfo;
use crate::cluster::{ClusterState, LinkContext, LinkError};
use crate::config::Compression;
use crate::output::{Encoding, Layering};
use crate::s2::Level;
use crate::transport::TransportKind;
use crate::types::{CloseReason, ConnectionId};

const LEVELS: [(Level, &str); 4] = [
    (Level::Uncompressed, "s2_uncompressed"),
    (Level::Fast, "s2_fast"),
    (Level::Better, "s2_better"),
    (Level::Best, "s2_best"),
];

const NOT_SUPPORTED: &str = "not supported";

const DEFAULT_THRESHOLDS: [Duration; 3] =
    [Duration::from_millis(10), Duration::from_millis(50), Duration::from_millis(100)];

/// If more bytes of messages cross a link during a PING, its round trip is spent in queues, and says
/// little about the network.
const MAX_QUIET_TRAFFIC: u64 = 256 << 10;

/// The compression of one leaf connection.
#[derive(Debug)]
pub(super) struct LinkCompression {
    configured: Compression,
    state: State,
    /// The link's traffic when a PING was sent to confirm a long round trip.
    confirming: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Undecided,
    /// The other server is too old for compression.
    NotSupported,
    Off,
    On(Encoding),
}

impl LinkCompression {
    pub(super) fn new(configured: Compression) -> Self {
        Self { configured, state: State::Undecided, confirming: None }
    }

    /// Whether the other server can still ask for compression.
    pub(super) fn is_negotiable(&self) -> bool {
        self.state == State::Undecided && self.configured != Compression::Off
    }

    pub(super) fn is_undecided(&self) -> bool {
        self.state == State::Undecided
    }

    pub(super) fn encoding(&self) -> Option<Encoding> {
        match self.state {
            State::On(encoding) => Some(encoding),
            State::Undecided | State::NotSupported | State::Off => None,
        }
    }

    /// The outcome of the negotiation, for CONNECT and `/leafz`.
    pub(super) fn name(&self) -> &'static str {
        match self.state {
            State::NotSupported => NOT_SUPPORTED,
            State::Undecided | State::Off => "off",
            State::On(encoding) => LEVELS[encoding.level as usize].1,
        }
    }

    /// The mode for INFO.
    pub(super) fn offer(&self) -> String {
        match (&self.configured, self.state) {
            (Compression::Accept, State::On(_)) => self.name().into(),
            (configured, _) => configured.name().into(),
        }
    }

    /// Ends the negotiation for a leaf that has sent CONNECT with `mode`, and no INFO.
    pub(super) fn handle_connect(&mut self, mode: &str) {
        if self.is_undecided() {
            let is_supported = !matches!(mode, "" | NOT_SUPPORTED);
            self.state = if is_supported { State::Off } else { State::NotSupported };
        }
    }
}

impl ClusterState {
    /// How the output of a link is compressed, if it is.
    pub(crate) fn encoding(&self, id: ConnectionId) -> Option<Encoding> {
        self.leaves.links.get(&id)?.compression.encoding()
    }

    /// The level at which this server compresses an open leaf connection, or why it does not.
    pub(crate) fn leaf_compression(&self, id: ConnectionId) -> &'static str {
        self.leaves.links[&id].compression.name()
    }
}

/// Decides on compression from the other server's first INFO. Returns the encoding to start with.
pub(super) fn negotiate(
    cx: &mut LinkContext<'_>,
    info: &LeafInfo,
) -> Result<Option<Encoding>, LinkError> {
    let (is_deflated, rtt) = (is_deflated(cx), cx.now - cx.peer().started);
    let layering = match cx.peer().transport_kind() {
        _ if info.natsd_s2 => Layering::Natsd,
        TransportKind::WebSocket => Layering::BelowWebSocket,
        TransportKind::Tcp | TransportKind::Unix | TransportKind::Memory => Layering::Standard,
    };
    let link = &mut cx.leaf().compression;
    let on = |level| State::On(Encoding { level, layering });
    let offered = match &*info.compression {
        "s2_auto" => Some(Level::Fast),
        mode => LEVELS.iter().find(|(_, name)| *name == mode).map(|(level, _)| *level),
    };
    link.state = match (&*info.compression, &link.configured) {
        _ if is_deflated => State::Off,
        ("" | NOT_SUPPORTED, _) => State::NotSupported,
        ("off", _) | (_, Compression::Off) => State::Off,
        (mode, _) if offered.is_none() && mode != "accept" => {
            let cause = format!("unsupported compression mode {mode:?}");
            return Err(LinkError::sent_to_remote(CloseReason::ProtocolViolation, cause));
        }
        (_, configured) => level_of(configured, rtt).or(offered).map_or(State::Off, on),
    };
    Ok(link.encoding())
}

/// Whether WebSocket already compresses the connection.
fn is_deflated(cx: &LinkContext<'_>) -> bool {
    cx.peer().transport.as_ref().is_some_and(|transport| transport.is_compressed)
}

/// The level that a mode uses at `rtt`. `None` if the mode has no level of its own.
fn level_of(configured: &Compression, rtt: Duration) -> Option<Level> {
    let thresholds = match configured {
        Compression::Off | Compression::Accept => return None,
        Compression::Fast => return Some(Level::Fast),
        Compression::Better => return Some(Level::Better),
        Compression::Best => return Some(Level::Best),
        Compression::Auto(thresholds) if thresholds.is_empty() => &DEFAULT_THRESHOLDS[..],
        Compression::Auto(thresholds) => thresholds,
    };
    let last = thresholds.iter().rposition(|limit| !limit.is_zero())?;
    let within = thresholds.iter().position(|limit| !limit.is_zero() && rtt <= *limit);
    // Beyond all thresholds, a list of one or two stays at its last level.
    Some(LEVELS[within.unwrap_or(if last < 2 { last } else { 3 })].0)
}

/// Follows the round-trip time. A shorter one applies at once. A longer one has to be confirmed by a
/// second PING on a quiet link, so that a burst does not make a fast link spend time on compression.
pub(super) fn handle_rtt(cx: &mut LinkContext<'_>) {
    let report = cx.router.report(cx.peer());
    let traffic = report.sent.bytes + report.received.bytes;
    let link = &mut cx.leaf().compression;
    let (Compression::Auto(_), Some(rtt)) = (&link.configured, report.rtt) else { return };
    let level_at = |rtt| level_of(&link.configured, rtt);
    let (Some(current), Some(level)) = (link.encoding(), level_at(rtt)) else { return };
    let is_lowest = Some(level) == level_at(Duration::ZERO);
    let confirmed = link.confirming.take();
    if confirmed.is_none() && !is_lowest {
        link.confirming = Some(traffic);
        cx.router.peer(cx.id).ping(cx.out, cx.now);
    }
    if level < current.level
        || confirmed.is_some_and(|before| traffic - before <= MAX_QUIET_TRAFFIC)
    {
        set_level(cx, level);
    }
}

/// Applies the mode that the options now have. A change that needs a negotiation closes the link.
pub(super) fn reconfigure(
    cx: &mut LinkContext<'_>,
    configured: Compression,
) -> Result<(), LinkError> {
    let level = level_of(&configured, cx.peer().rtt().unwrap_or_default());
    let is_deflated = is_deflated(cx);
    let link = &mut cx.leaf().compression;
    if core::mem::replace(&mut link.configured, configured) == link.configured {
        return Ok(());
    }
    match (link.state, level) {
        (State::On(_), Some(level)) => set_level(cx, level),
        (State::NotSupported, _) => {}
        (State::Off, _) if is_deflated || link.configured == Compression::Off => {}
        (State::Undecided | State::Off | State::On(_), _) => {
            let cause = "Reconnecting, as the compression mode has changed";
            return Err(LinkError::log_only(
                CloseReason::ClientClosed,
                crate::types::Level::Info,
                cause,
            ));
        }
    }
    Ok(())
}

fn set_level(cx: &mut LinkContext<'_>, level: Level) {
    if let State::On(encoding) = &mut cx.leaf().compression.state
        && encoding.level != level
    {
        encoding.level = level;
        let encoding = *encoding;
        cx.out.batch(cx.id).set_encoding(encoding);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_picks_the_level_of_the_first_threshold_that_is_not_exceeded() {
        use Level::*;
        let rows: [(&[u64], _); 6] = [
            (&[], [Uncompressed, Uncompressed, Fast, Better, Best]),
            (&[10], [Uncompressed; 5]),
            (&[10, 50, 0], [Uncompressed, Uncompressed, Fast, Fast, Fast]),
            (&[0, 10, 50], [Fast, Fast, Better, Best, Best]),
            (&[10, 0, 100], [Uncompressed, Uncompressed, Better, Better, Best]),
            (&[0, 0, 0, 1], [Best; 5]),
        ];
        for (thresholds, expected) in rows {
            let mode =
                Compression::Auto(thresholds.iter().copied().map(Duration::from_millis).collect());
            let levels = [0, 10, 11, 100, 101].map(|ms| level_of(&mode, Duration::from_millis(ms)));
            assert_eq!(levels, expected.map(Some), "{thresholds:?}");
        }
    }
}
