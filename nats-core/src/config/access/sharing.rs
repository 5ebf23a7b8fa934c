//! Exports and imports: the only ways between accounts.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;
use core::num::NonZeroUsize;
use core::time::Duration;

use crate::subject::{self, Transform, TransformError};

/// Which way messages flow between an exporter and an importer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ShareKind {
    /// The importer receives what the exporter publishes.
    Stream,
    /// The exporter receives the importer's requests, and may answer them.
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

/// How many responses a service gives to one request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResponseType {
    /// One.
    #[default]
    Singleton,
    /// Any number.
    Stream,
    /// Any number, which together make one answer.
    Chunked,
}

/// Subjects that an account offers to others.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// Whether it is a stream or a service.
    pub kind: ShareKind,
    /// The pattern on offer.
    pub subject: String,
    /// The accounts that may import it. Empty allows all.
    pub accounts: Vec<String>,
    /// How many responses a service gives.
    pub response_type: ResponseType,
    /// How long a service has to respond. Two minutes by default.
    pub response_threshold: Duration,
    /// The token, counted from 1, where an import's subject must hold the importer's own name.
    /// It takes the place of `accounts`.
    pub account_token_position: Option<NonZeroUsize>,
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
        }
    }

    pub(crate) fn is_open_to(&self, importer: &str, import: &Import) -> bool {
        match self.account_token_position {
            Some(position) => import.subject.split('.').nth(position.get() - 1) == Some(importer),
            None => self.accounts.is_empty() || self.accounts.iter().any(|name| name == importer),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let is_star = |at: NonZeroUsize| self.subject.split('.').nth(at.get() - 1) == Some("*");
        let why = if !subject::is_well_formed(&self.subject) {
            "invalid subject"
        } else if !self.account_token_position.is_none_or(is_star) {
            "account_token_position must point at a * in the subject"
        } else {
            return Ok(());
        };
        Err(format!("error adding {} export {:?}: {why}", self.kind, self.subject))
    }
}

/// Subjects that an account takes from another.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Import {
    /// Whether it is a stream or a service.
    pub kind: ShareKind,
    /// The exporter.
    pub account: String,
    /// The pattern in the exporter.
    pub subject: String,
    /// The pattern in the importer. `$1` stands for the first `*` of `subject`.
    pub to: String,
    /// Whether a service is told who sent each request.
    pub share: bool,
}

impl Import {
    /// An import that keeps the exporter's subjects.
    pub fn new(kind: ShareKind, account: impl Into<String>, subject: impl Into<String>) -> Self {
        let subject = subject.into();
        Self { kind, account: account.into(), to: subject.clone(), subject, share: false }
    }

    /// The rewrite in the direction of the messages: from the exporter's subjects for a stream,
    /// and from the importer's for a service.
    pub(crate) fn transform(&self) -> Result<Transform, TransformError> {
        match (self.kind, subject::has_wildcard(self.subject.as_bytes())) {
            (ShareKind::Stream, true) => Transform::reordering(&self.subject, &self.to),
            (ShareKind::Service, true) => Transform::reordering(&self.subject, &self.to)?.reverse(),
            (ShareKind::Stream, false) => Transform::constant(&self.subject, &self.to),
            (ShareKind::Service, false) => Transform::constant(&self.to, &self.subject),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        self.transform().map(drop).map_err(|why| self.error(&why.to_string()))
    }

    /// The subjects that it occupies in the importer.
    pub(crate) fn local_pattern(&self) -> String {
        Transform::reordering(&self.subject, &self.to)
            .map_or_else(|_| self.to.clone(), |transform| transform.destination_pattern())
    }

    /// Makes the local subjects those of the exporter, with `prefix` in front.
    pub(crate) fn set_prefix(&mut self, prefix: &str) {
        self.to = format!("{}.{}", prefix.trim_end_matches('.'), self.subject);
    }

    /// Says what is wrong with it.
    pub(crate) fn error(&self, why: &str) -> String {
        format!("error adding {} import {:?}: {why}", self.kind, self.subject)
    }

    /// Whether the two would carry the same messages.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        (self.kind, &self.account) == (other.kind, &other.account)
            && match self.kind {
                ShareKind::Stream => self.subject == other.subject,
                ShareKind::Service => self.to == other.to,
            }
    }
}
