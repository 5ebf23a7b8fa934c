//! The settings for latency tracking and message tracing.

use alloc::format;
use alloc::string::String;

use crate::subject;

/// Latency tracking for a service export.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Latency {
    /// The subject in the exporting account on which the metrics are published.
    pub subject: String,
    /// Which requests are measured. All by default.
    pub sampling: LatencySampling,
}

/// Which requests to a service are measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LatencySampling {
    /// From 1 to 100 percent of the requests, and those that [`Headers`](Self::Headers) picks.
    Percent(u8),
    /// The requests that have the headers of a sampled W3C, B3 or Uber trace.
    Headers,
}

impl Latency {
    /// Measures every request, and publishes the metrics on `subject`.
    pub fn new(subject: impl Into<String>) -> Self {
        Self { subject: subject.into(), sampling: LatencySampling::Percent(100) }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        match self.sampling {
            LatencySampling::Percent(percent) => check_percent(percent)?,
            LatencySampling::Headers => {}
        }
        check_destination(&self.subject)
    }
}

/// Where an account reports on the messages that have a sampled `traceparent` header.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct MsgTrace {
    /// The subject on which the reports are published.
    pub destination: String,
    /// The percentage of those messages that are traced, from 1 to 100. All by default.
    pub sampling: u8,
}

impl MsgTrace {
    /// Reports on every such message, on `destination`.
    pub fn new(destination: impl Into<String>) -> Self {
        Self { destination: destination.into(), sampling: 100 }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let checked =
            check_percent(self.sampling).and_then(|()| check_destination(&self.destination));
        checked.map_err(|reason| format!("error adding message tracing: {reason}"))
    }
}

fn check_percent(percent: u8) -> Result<(), String> {
    match percent {
        1..=100 => Ok(()),
        _ => Err("the sampling must be from 1 to 100 percent".into()),
    }
}

fn check_destination(destination: &str) -> Result<(), String> {
    match subject::is_well_formed(destination) && subject::is_literal(destination.as_bytes()) {
        true => Ok(()),
        false => Err(format!("{destination:?} is not a valid subject to publish to")),
    }
}
