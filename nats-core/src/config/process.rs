use alloc::string::String;
use core::str::FromStr;

use super::ConfigError;

/// The settings that apply to the operating system process: the PID file, the ports file and the
/// log output.
///
/// The program that runs the server applies them, as the `natsd` binary does. An embedded server
/// writes no such files, and logs through the `log` crate.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Process {
    /// The file to write the process id to.
    pub pid_file: Option<String>,
    /// The folder in which to write a file with the URLs of the listeners.
    pub ports_file_dir: Option<String>,
    /// The destination and format of the log.
    pub log: LogOutput,
}

/// The destination and format of the log. Lines go to the first of `file`, `remote_syslog` and
/// `syslog` that is set, or else to stderr.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogOutput {
    /// The log file.
    pub file: Option<String>,
    /// The size in bytes at which the log file is rotated.
    pub size_limit: Option<usize>,
    /// How many log files are kept, the current one included.
    pub max_files: Option<usize>,
    /// A syslog server, as a `udp://`, `tcp://` or `unix://` URL.
    pub remote_syslog: Option<String>,
    /// Whether to log to this machine's syslog.
    pub syslog: bool,
    /// The layout of a line.
    pub format: LogFormat,
    /// Whether lines have a timestamp.
    pub time: bool,
    /// Whether timestamps are in UTC rather than local time.
    pub utc: bool,
}

impl Default for LogOutput {
    fn default() -> Self {
        Self {
            file: None,
            size_limit: None,
            max_files: None,
            remote_syslog: None,
            syslog: false,
            format: LogFormat::Text,
            time: true,
            utc: false,
        }
    }
}

/// The layout of a log line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogFormat {
    /// `[pid] date time [INF] text`, as in `nats-server`.
    Text,
    /// One JSON object per line.
    Json,
}

impl FromStr for LogFormat {
    type Err = ConfigError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name.to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err(ConfigError::new("expected \"text\" or \"json\"")),
        }
    }
}
