//! A log line, and its text and JSON formats.

use std::process;

use jiff::tz::TimeZone;
use jiff::{Timestamp, Zoned};
use log::{Level, Record};
use nats_runtime_common::config::{LogFormat, LogOutput};
use serde::Serialize;

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Severity {
    Fatal,
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

impl Severity {
    pub(super) fn from_record(record: &Record<'_>) -> Self {
        match record.level() {
            _ if record.target() == super::FATAL => Self::Fatal,
            Level::Error => Self::Error,
            Level::Warn => Self::Warn,
            Level::Info => Self::Info,
            Level::Debug => Self::Debug,
            Level::Trace => Self::Trace,
        }
    }

    fn tag(self) -> &'static str {
        match self {
            Self::Fatal => "FTL",
            Self::Error => "ERR",
            Self::Warn => "WRN",
            Self::Info => "INF",
            Self::Debug => "DBG",
            Self::Trace => "TRC",
        }
    }
}

#[derive(Debug)]
pub(super) struct Line {
    time: Timestamp,
    pub(super) severity: Severity,
    text: String,
}

impl Line {
    pub(super) fn new(severity: Severity, text: String) -> Self {
        Self { time: Timestamp::now(), severity, text }
    }

    /// The line's memory use in bytes.
    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.text.capacity()
    }
}

#[derive(Serialize)]
struct JsonLine<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    level: Severity,
    pid: u32,
    msg: &'a str,
}

/// The settings for formatting log lines.
pub(super) struct Layout {
    format: LogFormat,
    shows_time: bool,
    zone: TimeZone,
    pub(super) pid: u32,
}

impl Layout {
    pub(super) fn new(output: &LogOutput) -> Self {
        let zone = if output.utc { TimeZone::UTC } else { TimeZone::system() };
        Self { format: output.format, shows_time: output.time, zone, pid: process::id() }
    }

    pub(super) fn time(&self, line: &Line) -> Zoned {
        line.time.to_zoned(self.zone.clone())
    }

    /// Formats `line` for a file or a terminal, with a trailing newline.
    pub(super) fn format_line(&self, line: &Line) -> String {
        if self.format == LogFormat::Json {
            return self.json(line) + "\n";
        }
        let time = self.stamp(line, "%Y/%m/%d %H:%M:%S%.6f ").unwrap_or_default();
        format!("[{}] {time}[{}] {}\n", self.pid, line.severity.tag(), line.text)
    }

    /// Formats `line` for syslog, which has its own fields for the time, the pid and the severity.
    pub(super) fn format_for_syslog(&self, line: &Line) -> String {
        if self.format == LogFormat::Json { self.json(line) } else { line.text.clone() }
    }

    fn json(&self, line: &Line) -> String {
        let time = self.stamp(line, "%Y-%m-%dT%H:%M:%S%.6f%:z");
        let json = JsonLine { time, level: line.severity, pid: self.pid, msg: &line.text };
        serde_json::to_string(&json).expect("strings and numbers are valid JSON")
    }

    fn stamp(&self, line: &Line, pattern: &str) -> Option<String> {
        self.shows_time.then(|| self.time(line).strftime(pattern).to_string())
    }
}
