//! The payloads of close frames.

use nats_core::CloseReason;

const NORMAL: u16 = 1000;
const GOING_AWAY: u16 = 1001;
const PROTOCOL_ERROR: u16 = 1002;
const INVALID_DATA: u16 = 1007;
const POLICY_VIOLATION: u16 = 1008;
const TOO_BIG: u16 = 1009;

/// An error in the peer's frames that ends the connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum FrameError {
    #[error("{0}")]
    Protocol(&'static str),
    #[error("{0}")]
    InvalidData(&'static str),
    #[error("maximum payload exceeded")]
    TooBig,
}

impl FrameError {
    pub(super) fn payload(self) -> Vec<u8> {
        let status = match self {
            Self::Protocol(_) => PROTOCOL_ERROR,
            Self::InvalidData(_) => INVALID_DATA,
            Self::TooBig => TOO_BIG,
        };
        payload(status, &self.to_string())
    }
}

/// The close frame payload that the server sends for `reason`.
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

/// Validates the payload of a peer's close frame, which is echoed in the reply. An empty payload is
/// valid.
pub(super) fn check(payload: &[u8]) -> Result<(), FrameError> {
    match payload.split_first_chunk().map(|(status, text)| (u16::from_be_bytes(*status), text)) {
        None if payload.is_empty() => Ok(()),
        None => Err(FrameError::Protocol("close frame payload cannot be 1 byte")),
        Some((1000..=1003 | 1007..=1014 | 3000..=4999, text)) => str::from_utf8(text)
            .map(drop)
            .map_err(|_| FrameError::InvalidData("invalid utf8 body in close frame")),
        Some(_) => Err(FrameError::Protocol("invalid close status code")),
    }
}

fn payload(status: u16, text: &str) -> Vec<u8> {
    [&status.to_be_bytes(), text.as_bytes()].concat()
}
