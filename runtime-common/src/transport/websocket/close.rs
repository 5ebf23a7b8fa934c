//! The payloads of close frames.

use nats_core::CloseReason;

const NORMAL: u16 = 1000;
const GOING_AWAY: u16 = 1001;
const PROTOCOL_ERROR: u16 = 1002;
const INVALID_DATA: u16 = 1007;
const POLICY_VIOLATION: u16 = 1008;
const TOO_BIG: u16 = 1009;

/// Why a peer's input cannot be read on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Violation {
    #[error("{0}")]
    Protocol(&'static str),
    #[error("{0}")]
    InvalidData(&'static str),
    #[error("maximum payload exceeded")]
    TooBig,
}

impl Violation {
    pub(super) fn payload(self) -> Vec<u8> {
        let status = match self {
            Self::Protocol(_) => PROTOCOL_ERROR,
            Self::InvalidData(_) => INVALID_DATA,
            Self::TooBig => TOO_BIG,
        };
        payload(status, &self.to_string())
    }
}

/// What the server says when it closes for `reason`.
pub(super) fn for_reason(reason: CloseReason) -> Vec<u8> {
    use CloseReason::*;
    let status = match reason {
        ClientClosed => NORMAL,
        WriteError | ReadError | StaleConnection | ServerShutdown => GOING_AWAY,
        ParseError | ProtocolViolation | BadClientProtocolVersion => PROTOCOL_ERROR,
        MaxPayloadExceeded => TOO_BIG,
        _ => POLICY_VIOLATION,
    };
    payload(status, &reason.to_string())
}

/// Checks a peer's payload, which is then also the reply. An empty one is valid.
pub(super) fn check(payload: &[u8]) -> Result<(), Violation> {
    match payload.split_first_chunk().map(|(status, text)| (u16::from_be_bytes(*status), text)) {
        None if payload.is_empty() => Ok(()),
        None => Err(Violation::Protocol("close frame payload cannot be 1 byte")),
        Some((1000..=1003 | 1007..=1014 | 3000..=4999, text)) => str::from_utf8(text)
            .map(drop)
            .map_err(|_| Violation::InvalidData("invalid utf8 body in close frame")),
        Some(_) => Err(Violation::Protocol("invalid close status code")),
    }
}

fn payload(status: u16, text: &str) -> Vec<u8> {
    [&status.to_be_bytes(), text.as_bytes()].concat()
}
