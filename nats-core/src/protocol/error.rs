use super::Verb;
use crate::types::CloseReason;

/// A violation of the NATS protocol. Parsing cannot resume after an error.
///
/// No variant quotes the input, which may contain a secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// The line starts with no known verb.
    #[error("unknown protocol operation")]
    UnknownVerb,
    /// The verb is known, but this side of a connection may not send it.
    #[error("{0} is not allowed on this connection")]
    Forbidden(Verb),
    /// The verb has too few or too many arguments.
    #[error("wrong number of arguments for {0}")]
    ArgumentCount(Verb),
    /// A size or count is not a decimal number of at most nine digits.
    #[error("bad number in {0}")]
    BadNumber(Verb),
    /// The header size is above the total size.
    #[error("header size exceeds total size in {0}")]
    HeaderSize(Verb),
    /// The argument of CONNECT or INFO is not a JSON object with the expected field types.
    #[error("bad JSON in {0}")]
    BadJson(Verb),
    /// The payload is not followed by CRLF, so its declared size was wrong.
    #[error("payload does not end where its size says")]
    UnterminatedPayload,
    /// A control line is longer than [`Limits::max_control_line`](super::Limits).
    #[error("maximum control line exceeded: more than {max} bytes")]
    ControlLineTooLong {
        /// The limit.
        max: usize,
    },
    /// A declared size is above [`Limits::max_payload`](super::Limits).
    #[error("maximum payload exceeded: {size} vs {max}")]
    PayloadTooLarge {
        /// The declared size.
        size: usize,
        /// The limit.
        max: usize,
    },
}

impl ParseError {
    /// The reason with which this error closes a connection.
    pub(crate) fn close_reason(self) -> CloseReason {
        match self {
            Self::UnknownVerb | Self::UnterminatedPayload => CloseReason::ProtocolViolation,
            Self::Forbidden(Verb::HPub) => CloseReason::MessageHeaderViolation,
            Self::ControlLineTooLong { .. } => CloseReason::MaxControlLineExceeded,
            Self::PayloadTooLarge { .. } => CloseReason::MaxPayloadExceeded,
            Self::Forbidden(_)
            | Self::ArgumentCount(_)
            | Self::BadNumber(_)
            | Self::HeaderSize(_)
            | Self::BadJson(_) => CloseReason::ParseError,
        }
    }
}
