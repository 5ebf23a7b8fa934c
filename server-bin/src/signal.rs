//! `--signal`: sending a signal to a running server.

use std::str::FromStr;
use std::{fs, io, process};

use rustix::process::{Pid, Signal, kill_process};

const SIGNALS: [(&str, Signal); 6] = [
    ("ldm", Signal::USR2),
    ("stop", Signal::KILL),
    ("quit", Signal::INT),
    ("term", Signal::TERM),
    ("reopen", Signal::USR1),
    ("reload", Signal::HUP),
];

/// A signal and its target.
#[derive(Debug)]
pub(crate) struct Request {
    name: &'static str,
    signal: Signal,
    /// A pid, a pid file, a pid prefix followed by `*`, or empty for the only running server.
    target: String,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SignalError {
    #[error("invalid pid: {0:?} is neither a process id nor a file that holds one")]
    InvalidPid(String),
    #[error("unable to resolve pid, try providing one: {0}")]
    ListProcesses(#[from] io::Error),
    #[error("no {} processes running", crate::program_name())]
    NoServer,
    #[error("multiple {name} processes running: {0:?}", name = crate::program_name())]
    SeveralServers(Vec<i32>),
    #[error("{}", .0.join("\n"))]
    SendFailed(Vec<String>),
}

impl FromStr for Request {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (requested, target) = text.split_once('=').unwrap_or((text, ""));
        let found = SIGNALS.into_iter().find(|(name, _)| *name == requested);
        let (name, signal) = found.ok_or_else(|| format!("unknown signal {requested:?}"))?;
        Ok(Self { name, signal, target: target.into() })
    }
}

impl Request {
    pub(crate) fn send(&self) -> Result<(), SignalError> {
        let failures = self.target_pids()?.into_iter().filter_map(|pid| {
            let error = kill_process(pid, self.signal).err()?;
            Some(format!("signal {:?} {}: {error}", self.name, pid.as_raw_nonzero()))
        });
        let failures: Vec<_> = failures.collect();
        if failures.is_empty() { Ok(()) } else { Err(SignalError::SendFailed(failures)) }
    }

    fn target_pids(&self) -> Result<Vec<Pid>, SignalError> {
        let target = &self.target;
        let prefix = target.strip_suffix('*');
        if prefix.is_none() && !target.is_empty() {
            let pid = parse_pid(target).or_else(|| parse_pid(&fs::read_to_string(target).ok()?));
            return Ok(vec![pid.ok_or_else(|| SignalError::InvalidPid(target.clone()))?]);
        }
        let servers = same_name_processes(prefix.unwrap_or_default())?;
        match servers.len() {
            0 => Err(SignalError::NoServer),
            2.. if prefix.is_none() => Err(SignalError::SeveralServers(
                servers.iter().map(|pid| pid.as_raw_nonzero().get()).collect(),
            )),
            _ => Ok(servers),
        }
    }
}

/// Rejects zero and negative numbers, which `kill` treats as process groups.
fn parse_pid(text: &str) -> Option<Pid> {
    text.trim().parse().ok().filter(|number| *number > 0).and_then(Pid::from_raw)
}

/// The other processes that have this process's name and a pid that starts with `prefix`. The two
/// usual names of one executable count as the same.
fn same_name_processes(prefix: &str) -> io::Result<Vec<Pid>> {
    let name_of = |pid: &str| fs::read(format!("/proc/{pid}/comm"));
    let own_pid = process::id().to_string();
    let own_name = name_of(&own_pid)?;
    let is_usual = |name: &[u8]| matches!(name, b"natsd\n" | b"nats-server\n");
    let program_of = |pid: &str| fs::read_link(format!("/proc/{pid}/exe")).ok();
    let own_program = program_of(&own_pid).filter(|_| is_usual(&own_name));
    let has_same_name = |pid: &str, name: &[u8]| {
        name == own_name
            || (is_usual(name) && own_program.is_some() && program_of(pid) == own_program)
    };
    let entries =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    Ok(entries
        .filter(|pid| *pid != own_pid && pid.starts_with(prefix))
        .filter(|pid| name_of(pid).is_ok_and(|name| has_same_name(pid, &name)))
        .filter_map(|pid| parse_pid(&pid))
        .collect())
}
