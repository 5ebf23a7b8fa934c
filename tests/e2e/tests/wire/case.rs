//! The format of `cases/*.cases`. The expected bytes were observed on nats-server 2.15.1.
//!
//! A line holds one directive, with one space between fields. Empty and `#` lines are skipped.
//!
//! | Directive | Meaning |
//! |---|---|
//! | `case NAME` | Starts a case, which gets a server of its own |
//! | `conf TEXT` | Adds a line to the configuration file |
//! | `confbytes BYTES` | Adds bytes to the configuration file |
//! | `env NAME=VALUE` | Sets an environment variable for the server |
//! | `sleep MILLISECONDS` | Waits |
//!
//! The other lines are steps on a connection `C`, a letter, which opens at its first step.
//!
//! | Step | Meaning |
//! |---|---|
//! | `C connect JSON` | Reads INFO, sends CONNECT, then does `quiet` |
//! | `C send BYTES` | Writes, with `$reply` replaced by the reply subject from the last `request` |
//! | `C expect BYTES` | These frames come next |
//! | `C unordered BYTES` | These frames come next, in any order |
//! | `C request BYTES` | This message comes next, with any subject for `$reply` |
//! | `C info JSON` | An INFO with these fields comes next; `null` is absent and `"*"` present |
//! | `C quiet` | Sends a PING; no other frame arrives before the PONG |
//! | `C closed` | The server closes the connection with no further frame |
//! | `C dropped` | Like `closed`, but an `-ERR` may come first |
//! | `C hangup` | Shuts down the write side, then does `closed` |
//! | `C,D share N BYTES` | These connections got `N` frames in total, each one of `BYTES` |
//!
//! `BYTES` allows `\r`, `\n`, `\t`, `\s` (a space), `\\`, `\xHH`, and `\{N:BYTES}` for `N` repeats.

use std::fs;
use std::path::Path;
use std::time::Duration;

use serde_json::{Map, Value};

#[derive(Default)]
pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) config: Vec<u8>,
    pub(crate) env: Vec<(String, String)>,
    pub(crate) steps: Vec<Step>,
}

pub(crate) struct Step {
    /// The step's file name and line number.
    pub(crate) location: String,
    pub(crate) action: Action,
}

pub(crate) enum Action {
    Sleep(Duration),
    On(String, Exchange),
    Share { connections: Vec<String>, count: usize, frames: Vec<u8> },
}

/// A step on one connection.
pub(crate) enum Exchange {
    Connect(String),
    Send(Vec<u8>),
    Expect(Vec<u8>),
    Unordered(Vec<u8>),
    Request(Vec<u8>),
    Info(Map<String, Value>),
    Quiet,
    Closed,
    Dropped,
    Hangup,
}

/// The cases of every file in `cases/`.
pub(crate) fn all() -> Vec<Case> {
    let mut cases = Vec::new();
    for file in
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/wire/cases")).unwrap()
    {
        let file = file.unwrap();
        for (line, number) in fs::read_to_string(file.path()).unwrap().lines().zip(1..) {
            let location = format!("{}:{number}", file.file_name().display());
            let parsed = add_line(&mut cases, line, &location);
            assert!(parsed.is_some(), "{location}: cannot read {line:?}");
        }
    }
    assert!(!cases.is_empty() && cases.iter().all(|case| !case.steps.is_empty()));
    cases
}

fn add_line(cases: &mut Vec<Case>, line: &str, location: &str) -> Option<()> {
    match first_word(line) {
        _ if line.is_empty() || line.starts_with('#') => {}
        ("case", name) => cases.push(Case { name: name.into(), ..Case::default() }),
        ("conf", text) => cases.last_mut()?.config.extend(text.bytes().chain([b'\n'])),
        ("confbytes", bytes) => cases.last_mut()?.config.extend(unescape(bytes)?),
        ("env", setting) => {
            let (name, value) = setting.split_once('=')?;
            cases.last_mut()?.env.push((name.into(), value.into()));
        }
        _ => {
            cases.last_mut()?.steps.push(Step { location: location.into(), action: action(line)? })
        }
    }
    Some(())
}

fn action(line: &str) -> Option<Action> {
    let (head, rest) = first_word(line);
    let exchange = match first_word(rest) {
        _ if head == "sleep" => {
            return Some(Action::Sleep(Duration::from_millis(rest.parse().ok()?)));
        }
        ("share", rest) => {
            let (count, frames) = first_word(rest);
            let (count, frames) = (count.parse().ok()?, unescape(frames)?);
            let connections = head.split(',').map(String::from).collect();
            return Some(Action::Share { connections, count, frames });
        }
        ("connect", json) => Exchange::Connect(json.into()),
        ("send", bytes) => Exchange::Send(unescape(bytes)?),
        ("expect", bytes) => Exchange::Expect(unescape(bytes)?),
        ("unordered", bytes) => Exchange::Unordered(unescape(bytes)?),
        ("request", bytes) => Exchange::Request(unescape(bytes)?),
        ("info", json) => Exchange::Info(serde_json::from_str(json).ok()?),
        ("quiet", "") => Exchange::Quiet,
        ("closed", "") => Exchange::Closed,
        ("dropped", "") => Exchange::Dropped,
        ("hangup", "") => Exchange::Hangup,
        _ => return None,
    };
    Some(Action::On(head.into(), exchange))
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(' ').unwrap_or((text, ""))
}

fn unescape(mut text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some((plain, escape)) = text.split_once('\\') {
        bytes.extend(plain.bytes());
        let letter;
        (letter, text) = escape.split_at_checked(1)?;
        match letter {
            "r" => bytes.push(b'\r'),
            "n" => bytes.push(b'\n'),
            "t" => bytes.push(b'\t'),
            "s" => bytes.push(b' '),
            "\\" => bytes.push(b'\\'),
            "x" => {
                let code;
                (code, text) = text.split_at_checked(2)?;
                bytes.push(u8::from_str_radix(code, 16).ok()?);
            }
            "{" => {
                let repeat;
                (repeat, text) = text.split_once('}')?;
                let (count, body) = repeat.split_once(':')?;
                bytes.extend(unescape(body)?.repeat(count.parse().ok()?));
            }
            _ => return None,
        }
    }
    bytes.extend(text.bytes());
    Some(bytes)
}
