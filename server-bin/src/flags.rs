//! Command-line flags, parsed as Go parses them: one dash or two, `-x v` or `-x=v`.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::Path;

use nats_core::config::{ConfigError, Options, Warning};

use crate::runtime::{RUNTIMES, Runtime};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Command {
    Serve,
    Help,
    Version,
}

type Override = Box<dyn Fn(&mut Options)>;

pub(crate) struct Flags {
    pub(crate) command: Command,
    pub(crate) runtime: &'static Runtime,
    config: Option<String>,
    /// What the flags change in the options, whatever the file says.
    overrides: Vec<Override>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FlagError {
    #[error("flag provided but not defined: -{0} (see -h)")]
    Unknown(String),
    #[error("flag needs an argument: -{0}")]
    MissingValue(String),
    #[error("invalid value {value:?} for flag -{name}: {cause}")]
    BadValue { name: String, value: String, cause: String },
    #[error("unrecognized command: {0:?}")]
    NotAFlag(OsString),
}

struct Flag {
    names: &'static [&'static str],
    /// What its value is called, if it takes one.
    value: Option<&'static str>,
    help: &'static str,
    apply: fn(&mut Flags, String) -> Result<(), String>,
}

const FLAGS: &[Flag] = &[
    Flag {
        names: &["a", "addr", "net"],
        value: Some("host"),
        help: "Address to listen on (default: 0.0.0.0)",
        apply: |flags, host| flags.set(move |options| options.host.clone_from(&host)),
    },
    Flag {
        names: &["p", "port"],
        value: Some("port"),
        help: "Port for clients, or -1 for a free one (default: 4222)",
        apply: |flags, port| match port.as_str() {
            "0" => Ok(()),
            "-1" => flags.set(|options| options.port = 0),
            _ => {
                let port = port.parse().map_err(|_| "not a port")?;
                flags.set(move |options| options.port = port)
            }
        },
    },
    Flag {
        names: &["c", "config"],
        value: Some("file"),
        help: "Configuration file",
        apply: |flags, path| {
            flags.config = Some(path);
            Ok(())
        },
    },
    Flag {
        names: &["n", "name", "server_name"],
        value: Some("name"),
        help: "Server name (default: its id)",
        apply: |flags, name| flags.set(move |options| options.server_name = Some(name.clone())),
    },
    Flag {
        names: &["D", "debug"],
        value: None,
        help: "Log the life of each connection",
        apply: |flags, on| flags.switch(&on, |options, on| options.debug = on),
    },
    Flag {
        names: &["V", "trace"],
        value: None,
        help: "Log each protocol operation",
        apply: |flags, on| flags.switch(&on, |options, on| options.trace = on),
    },
    Flag {
        names: &["DV"],
        value: None,
        help: "Both -D and -V",
        apply: |flags, on| {
            flags.switch(&on, |options, on| (options.debug, options.trace) = (on, on))
        },
    },
    Flag {
        names: &["runtime"],
        value: Some("name"),
        help: "Executor, if the build has several: tokio, smol or async-std",
        apply: |flags, name| {
            let built: Vec<_> = RUNTIMES.iter().map(|runtime| runtime.name).collect();
            let found = RUNTIMES.iter().find(|runtime| runtime.name == name);
            flags.runtime = found.ok_or_else(|| format!("this build has {}", built.join(", ")))?;
            Ok(())
        },
    },
    Flag {
        names: &["v", "version"],
        value: None,
        help: "Show the version",
        apply: |flags, on| flags.choose(&on, Command::Version),
    },
    Flag {
        names: &["h", "help"],
        value: None,
        help: "Show this text",
        apply: |flags, on| flags.choose(&on, Command::Help),
    },
];

impl Flags {
    pub(crate) fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Self, FlagError> {
        let mut flags = Self {
            command: Command::Serve,
            runtime: &RUNTIMES[0],
            config: None,
            overrides: Vec::new(),
        };
        let mut arguments =
            arguments.map(|argument| argument.into_string().map_err(FlagError::NotAFlag));
        while let Some(argument) = arguments.next().transpose()? {
            let Some(word) = argument.strip_prefix("--").or(argument.strip_prefix('-')) else {
                return Err(FlagError::NotAFlag(argument.into()));
            };
            let (name, given) =
                word.split_once('=').map_or((word, None), |(name, value)| (name, Some(value)));
            let flag = FLAGS.iter().find(|flag| flag.names.contains(&name));
            let flag = flag.ok_or_else(|| FlagError::Unknown(name.into()))?;
            let value = match (given, flag.value) {
                (Some(value), _) => value.into(),
                (None, None) => "true".into(),
                (None, Some(_)) => {
                    arguments.next().ok_or_else(|| FlagError::MissingValue(name.into()))??
                }
            };
            (flag.apply)(&mut flags, value.clone()).map_err(|cause| FlagError::BadValue {
                name: name.into(),
                value,
                cause,
            })?;
        }
        Ok(flags)
    }

    /// The configuration file, with the flags applied on top.
    pub(crate) fn options(&self) -> Result<(Options, Vec<Warning>), ConfigError> {
        let loaded = self.config.as_deref().map(nats_runtime_common::load_config).transpose()?;
        let (mut options, warnings) =
            loaded.map(|loaded| (loaded.options, loaded.warnings)).unwrap_or_default();
        self.overrides.iter().for_each(|change| change(&mut options));
        Ok((options, warnings))
    }

    fn set(&mut self, change: impl Fn(&mut Options) + 'static) -> Result<(), String> {
        self.overrides.push(Box::new(change));
        Ok(())
    }

    fn switch(&mut self, value: &str, change: fn(&mut Options, bool)) -> Result<(), String> {
        let on = boolean(value)?;
        self.set(move |options| change(options, on))
    }

    fn choose(&mut self, value: &str, command: Command) -> Result<(), String> {
        if boolean(value)? {
            self.command = command;
        }
        Ok(())
    }
}

fn boolean(text: &str) -> Result<bool, String> {
    match text {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Ok(true),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Ok(false),
        _ => Err("neither true nor false".into()),
    }
}

/// The name that the binary was run under.
pub(crate) fn program_name() -> String {
    let path = std::env::args_os().next().unwrap_or_default();
    Path::new(&path).file_name().map_or("natsd".into(), |name| name.to_string_lossy().into())
}

pub(crate) fn usage() -> String {
    let mut text = format!("Usage: {} [options]\n\n", program_name());
    for flag in FLAGS {
        let dashed = |name: &&str| {
            if name.len() <= 3 && *name != "net" { format!("-{name}") } else { format!("--{name}") }
        };
        let names = flag.names.iter().map(dashed).collect::<Vec<_>>().join(", ");
        let value = flag.value.map(|value| format!(" <{value}>")).unwrap_or_default();
        let _ = writeln!(text, "    {:<36} {}", names + &value, flag.help);
    }
    text
}
