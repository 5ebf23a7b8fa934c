//! Exports and imports, the only way for messages to pass between accounts.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;
use core::num::NonZeroUsize;
use core::time::Duration;

use super::Latency;
use crate::subject::{self, Transform, TransformError};

/// The type of an [`Export`] or [`Import`]: a stream or a service.
///
/// A stream here is a one-way flow of messages between accounts, not a JetStream stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ShareKind {
    /// The importer receives the messages that the exporter publishes.
    Stream,
    /// The exporter receives the importer's requests, and may respond to them.
    Service,
}

impl fmt::Display for ShareKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stream => "stream",
            Self::Service => "service",
        })
    }
}

/// How many responses an exported service sends to one request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResponseType {
    /// One response.
    #[default]
    Singleton,
    /// Any number of responses.
    Stream,
    /// Any number of responses, which are the chunks of one reply.
    Chunked,
}

/// A stream or service that an account makes available to other accounts.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// Whether the export is a stream or a service.
    pub kind: ShareKind,
    /// The exported subject pattern.
    pub subject: String,
    /// The accounts that may import the subject. An empty list allows all accounts.
    pub accounts: Vec<String>,
    /// How many responses a service sends to one request.
    pub response_type: ResponseType,
    /// How long a service has to respond. Two minutes by default.
    pub response_threshold: Duration,
    /// The position, counted from 1, of the token in an import's subject that must be the importing
    /// account's name. If set, `accounts` is ignored.
    pub account_token_position: Option<NonZeroUsize>,
    /// Latency tracking, for a service with one response to each request.
    pub latency: Option<Latency>,
    /// Whether an importer's message trace may follow a request to a service into this account.
    pub allow_trace: bool,
}

impl Export {
    /// An export that any account may import.
    pub fn new(kind: ShareKind, subject: impl Into<String>) -> Self {
        Self {
            kind,
            subject: subject.into(),
            accounts: Vec::new(),
            response_type: ResponseType::default(),
            response_threshold: Duration::from_secs(120),
            account_token_position: None,
            latency: None,
            allow_trace: false,
        }
    }

    pub(crate) fn allows_importer(&self, importer: &str, import: &Import) -> bool {
        match self.account_token_position {
            Some(position) => import.subject.split('.').nth(position.get() - 1) == Some(importer),
            None => self.accounts.is_empty() || self.accounts.iter().any(|name| name == importer),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let is_star = |at: NonZeroUsize| self.subject.split('.').nth(at.get() - 1) == Some("*");
        let reason = if !subject::is_well_formed(&self.subject) {
            "invalid subject"
        } else if !self.account_token_position.is_none_or(is_star) {
            "account_token_position must point at a * in the subject"
        } else if self.kind == ShareKind::Stream && (self.allow_trace || self.latency.is_some()) {
            "latency and allow_trace apply only to a service"
        } else {
            return Ok(());
        };
        Err(format!("error adding {} export {:?}: {reason}", self.kind, self.subject))
    }

    /// Checks the latency tracking, if there is any. `all` are the exports of the same account.
    pub(crate) fn check_latency(&self, all: &[Self]) -> Result<(), String> {
        let Some(latency) = &self.latency else { return Ok(()) };
        let receives_metrics = |export: &Self| {
            export.kind == ShareKind::Service
                && subject::matches(export.subject.as_bytes(), latency.subject.as_bytes())
        };
        let reason = match latency.check() {
            Err(reason) => reason,
            Ok(()) if all.iter().any(receives_metrics) => {
                format!("{:?} is an exported service", latency.subject)
            }
            Ok(()) if self.response_type != ResponseType::Singleton => {
                "the response type must be singleton".into()
            }
            Ok(()) => return Ok(()),
        };
        Err(self.latency_error(&reason))
    }

    pub(crate) fn latency_error(&self, reason: &str) -> String {
        format!("error adding service latency sampling for {:?}: {reason}", self.subject)
    }
}

/// A stream or service that an account imports from another account.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Import {
    /// Whether the import is a stream or a service.
    pub kind: ShareKind,
    /// The exporting account.
    pub account: String,
    /// The subject pattern in the exporting account.
    pub subject: String,
    /// The subject pattern in the importing account. `$1` stands for the first `*` of `subject`.
    pub to: String,
    /// Whether requests to a service carry details of the requesting client.
    pub share: bool,
    /// Whether the exporter's message trace may follow a message of a stream into this account.
    pub allow_trace: bool,
}

impl Import {
    /// An import that keeps the exporter's subjects.
    pub fn new(kind: ShareKind, account: impl Into<String>, subject: impl Into<String>) -> Self {
        let subject = subject.into();
        let (account, to) = (account.into(), subject.clone());
        Self { kind, account, to, subject, share: false, allow_trace: false }
    }

    /// The subject transform in the direction that messages flow: from the exporter's subjects for
    /// a stream, and from the importer's subjects for a service.
    pub(crate) fn transform(&self) -> Result<Transform, TransformError> {
        match (self.kind, subject::has_wildcard(self.subject.as_bytes())) {
            (ShareKind::Stream, _) => Transform::of_stream_import(&self.subject, &self.to),
            (ShareKind::Service, true) => Transform::reordering(&self.subject, &self.to)?.reverse(),
            (ShareKind::Service, false) => Transform::constant(&self.to, &self.subject),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.kind == ShareKind::Service && self.allow_trace {
            return Err(self.error("allow_trace applies only to a stream"));
        }
        self.transform().map(drop).map_err(|reason| self.error(&reason.to_string()))
    }

    /// The import's subject pattern in the importing account.
    pub(crate) fn local_pattern(&self) -> String {
        Transform::reordering(&self.subject, &self.to)
            .map_or_else(|_| self.to.clone(), |transform| transform.destination_pattern())
    }

    /// Sets `to` to the exporter's subject with `prefix` in front.
    pub(crate) fn set_prefix(&mut self, prefix: &str) {
        self.to = format!("{}.{}", prefix.trim_end_matches('.'), self.subject);
    }

    /// Formats an error message about this import.
    pub(crate) fn error(&self, reason: &str) -> String {
        format!("error adding {} import {:?}: {reason}", self.kind, self.subject)
    }

    /// A key that two imports share if they would carry the same messages.
    pub(crate) fn duplicate_key(&self) -> (bool, &str, &str) {
        match self.kind {
            ShareKind::Stream => (false, &self.account, &self.subject),
            ShareKind::Service => (true, &self.account, &self.to),
        }
    }
}
