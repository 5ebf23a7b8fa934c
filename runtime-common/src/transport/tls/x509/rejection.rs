//! The reasons for rejecting a certificate, and their log messages.

use std::fmt;
use std::sync::Arc;

use super::Certificate;
use super::certificate::Malformed;

/// The most characters of peer-supplied text that a log line quotes.
const MAX_QUOTED: usize = 256;

/// Why a certificate was rejected, and that certificate's subject.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) struct Rejection {
    subject: Option<Arc<str>>,
    pub(crate) cause: Cause,
}

/// The reason for a rejection. In the log, each message follows the certificate's subject.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum Cause {
    #[error(transparent)]
    Malformed(Malformed),
    #[error("is signed by unknown authority {}{}", quoted(issuer), skipped_root_note(parse_error))]
    UnknownAuthority { issuer: Arc<str>, parse_error: Option<Malformed> },
    #[error("is signed by unknown authority: no trusted key of {} fits its signature", quoted(.0))]
    NotSignedBy(Arc<str>),
    #[error("does not fit the signature of the handshake")]
    BadSignature,
    #[error("is signed with {0:.256}, which is not accepted")]
    UnsupportedAlgorithm(String),
    #[error("has {0:.256}, which is not accepted")]
    UnsupportedKey(String),
    #[error("has expired: it was valid until {}", date(*.0))]
    Expired(i64),
    #[error("is not yet valid: it is valid from {}", date(*.0))]
    NotYetValid(i64),
    #[error("has a critical extension that is not handled: {0:.256}")]
    CriticalExtension(String),
    #[error("has an extended key usage without {0}")]
    Purpose(&'static str),
    #[error("signed a certificate, but is no authority: it lacks CA:TRUE")]
    NotAuthority,
    #[error("signed a certificate, but has a key usage without keyCertSign")]
    NoKeyCertSign,
    #[error("has more intermediates below it than its path length constraint of {0}")]
    PathLengthConstraint(u64),
    #[error("breaks a name constraint: {kind} {} {problem}", quoted(name))]
    NameConstraint { kind: &'static str, name: String, problem: &'static str },
    #[error("has no certificate policy that is valid along its path")]
    NoPolicy,
    #[error("is not valid for name {}, only for {}", quoted(host), quoted(listed))]
    OtherHost { host: String, listed: String },
    #[error("is not valid for name {}: its subjectAltName lists no host", quoted(.0))]
    NoHost(String),
    #[error("has a path of more than {0} certificates")]
    PathTooLong(usize),
    #[error("has too many possible paths to try")]
    TooManyPaths,
    #[error("has too many names to compare with its issuers' name constraints")]
    TooManyComparisons,
}

impl Cause {
    pub(crate) fn for_certificate(self, certificate: &Certificate) -> Rejection {
        Rejection { subject: Some(certificate.subject.text().clone()), cause: self }
    }
}

impl From<Malformed> for Rejection {
    fn from(error: Malformed) -> Self {
        Self { subject: None, cause: Cause::Malformed(error) }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("invalid peer certificate: ")?;
        if let Some(subject) = &self.subject {
            write!(f, "{} ", quoted(subject))?;
        }
        self.cause.fmt(f)
    }
}

fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

fn skipped_root_note(parse_error: &Option<Malformed>) -> String {
    parse_error
        .as_ref()
        .map(|it| format!(" (a listed root was left out: {it})"))
        .unwrap_or_default()
}

fn date(seconds: i64) -> jiff::Timestamp {
    let nearest = if seconds < 0 { jiff::Timestamp::MIN } else { jiff::Timestamp::MAX };
    jiff::Timestamp::from_second(seconds).unwrap_or(nearest)
}
