//! The log destinations: stderr, a file or syslog.

use std::io::{self, Write};

use nats_runtime_common::config::LogOutput;

use super::file::LogFile;
use super::line::{Layout, Line};
use super::syslog::{Syslog, SyslogAddress};

/// An open destination, and the layout of its lines.
pub(crate) struct Sink {
    layout: Layout,
    destination: Destination,
}

enum Destination {
    Stderr,
    File(LogFile),
    Syslog(Syslog),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SinkError {
    #[error("error opening log file {0:?}: {1}")]
    File(String, #[source] io::Error),
    #[error("error connecting to syslog: {0}")]
    Syslog(#[source] io::Error),
}

impl Sink {
    pub(crate) fn open(output: &LogOutput) -> Result<Self, SinkError> {
        let destination = if let Some(path) = &output.file {
            let file = LogFile::open(path.into(), output.size_limit, output.max_files);
            Destination::File(file.map_err(|cause| SinkError::File(path.clone(), cause))?)
        } else if let Some(url) = &output.remote_syslog {
            let syslog = SyslogAddress::parse(url).and_then(Syslog::connect);
            Destination::Syslog(syslog.map_err(SinkError::Syslog)?)
        } else if output.syslog {
            Destination::Syslog(Syslog::connect(SyslogAddress::Local).map_err(SinkError::Syslog)?)
        } else {
            Destination::Stderr
        };
        Ok(Self { layout: Layout::new(output), destination })
    }

    /// Writes `line` to the destination, or to stderr if that fails.
    pub(super) fn write(&mut self, line: &Line) {
        let is_written = match &mut self.destination {
            Destination::Stderr => false,
            Destination::File(file) => file.write(line, &self.layout).is_ok(),
            Destination::Syslog(syslog) => syslog.write(line, &self.layout).is_ok(),
        };
        if !is_written {
            // The server keeps running even if stderr is closed.
            let _ = io::stderr().write_all(self.layout.format_line(line).as_bytes());
        }
    }
}
