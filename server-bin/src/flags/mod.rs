//! Command-line flags, parsed as Go parses them: one dash or two, `-x v` or `-x=v`.

mod table;
mod value;

use std::error::Error;
use std::ffi::OsString;
use std::fmt::Write;

use nats_runtime_common::config::Options;

use self::table::SECTIONS;
use crate::runtime::{RUNTIMES, Runtime};
use crate::signal::Request;

/// The program's mode. If the flags select several, the last variant in this list wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Command {
    Serve,
    Check,
    Signal,
    TlsHelp,
    Help,
    Version,
}

type Override = Box<dyn Fn(&mut Options)>;

pub(crate) struct Flags {
    pub(crate) command: Command,
    pub(crate) runtime: &'static Runtime,
    pub(crate) config: Option<String>,
    pub(crate) signal: Option<Request>,
    /// The changes that the flags make to the options. They override the configuration file.
    overrides: Vec<Override>,
    /// Set by `--tls=false`, which overrides the other TLS flags regardless of their order.
    without_tls: bool,
    warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FlagError {
    #[error("flag provided but not defined: -{0} (see -h)")]
    Unknown(String),
    #[error("flag needs an argument: -{0}")]
    MissingValue(String),
    // The value is not shown, because it may be a secret.
    #[error("invalid value for flag -{name}: {cause}")]
    BadValue { name: String, cause: String },
    #[error("unrecognized command: {0:?}")]
    NotAFlag(OsString),
}

/// The result of applying a flag. An error says why its value is invalid.
type ApplyResult = Result<(), String>;

/// A row of the flag table: the flag's names, its help text and its action.
struct Flag {
    names: &'static [&'static str],
    help: &'static str,
    action: Action,
}

enum Action {
    /// A boolean flag. True if given alone, and takes a value only after `=`.
    Switch(fn(&mut Flags, bool) -> ApplyResult),
    /// A flag that takes a value. The string is the value's placeholder in the help text.
    Value(&'static str, fn(&mut Flags, &str) -> ApplyResult),
}

impl Flags {
    pub(crate) fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Self, FlagError> {
        let mut flags = Self {
            command: Command::Serve,
            runtime: &RUNTIMES[0],
            config: None,
            signal: None,
            overrides: Vec::new(),
            without_tls: false,
            warnings: Vec::new(),
        };
        let arguments = arguments.map(|word| word.into_string().map_err(FlagError::NotAFlag));
        let mut arguments = arguments.collect::<Result<Vec<_>, _>>()?.into_iter().peekable();
        while let Some(word) = arguments.next_if(|word| word.len() > 1 && word.starts_with('-')) {
            match word.strip_prefix("--").unwrap_or(&word[1..]) {
                "" => break,
                flag => flags.apply(flag, &mut arguments)?,
            }
        }
        if let Some(word) = arguments.next() {
            flags.command = flags.command.max(match word.to_ascii_lowercase().as_str() {
                "help" => Command::Help,
                "version" => Command::Version,
                _ => return Err(FlagError::NotAFlag(word.into())),
            });
        }
        Ok(flags)
    }

    /// Reads the configuration file, applies the flags on top, and returns the options and
    /// warnings.
    pub(crate) fn options(&self) -> Result<(Options, Vec<String>), Box<dyn Error>> {
        let loaded = self.config.as_deref().map(nats_runtime_common::load_config).transpose()?;
        let (mut options, warnings) =
            loaded.map(|loaded| (loaded.options, loaded.warnings)).unwrap_or_default();
        let routes_in_file = options.cluster.routes.clone();
        self.overrides.iter().for_each(|change| change(&mut options));
        // One file may serve with and without `--cluster`. A `--routes` flag with no port is an error.
        let cluster = &mut options.cluster;
        let has_idle_routes = cluster.port.is_none()
            && !routes_in_file.is_empty()
            && cluster.routes == routes_in_file;
        let idle_routes = has_idle_routes.then(|| {
            cluster.routes.clear();
            "cluster.routes: has no effect without a cluster port, so this server is standalone"
                .into()
        });
        options.tls.take_if(|_| self.without_tls);
        options.validate()?;
        let warnings = warnings.iter().map(ToString::to_string).chain(self.warnings.clone());
        Ok((options, warnings.chain(idle_routes).collect()))
    }

    fn apply(
        &mut self,
        word: &str,
        rest: &mut impl Iterator<Item = String>,
    ) -> Result<(), FlagError> {
        let (name, given) =
            word.split_once('=').map_or((word, None), |(name, value)| (name, Some(value)));
        let mut table = SECTIONS.iter().flat_map(|(_, flags)| *flags);
        let flag = table.find(|flag| flag.names.contains(&name));
        let applied = match flag.ok_or_else(|| FlagError::Unknown(name.into()))?.action {
            Action::Switch(apply) => {
                given.map_or(Ok(true), value::boolean).and_then(|on| apply(self, on))
            }
            Action::Value(_, apply) => {
                let value = given.map(String::from).or_else(|| rest.next());
                apply(self, &value.ok_or_else(|| FlagError::MissingValue(name.into()))?)
            }
        };
        applied.map_err(|cause| FlagError::BadValue { name: name.into(), cause })
    }

    /// Adds an override that calls `store` with `value` each time the options are loaded.
    fn set<T: Clone + 'static>(&mut self, value: T, store: fn(&mut Options, T)) -> ApplyResult {
        self.overrides.push(Box::new(move |options| store(options, value.clone())));
        Ok(())
    }

    fn select_command(&mut self, on: bool, command: Command) -> ApplyResult {
        if on {
            self.command = self.command.max(command);
        }
        Ok(())
    }
}

pub(crate) fn usage(program: &str) -> String {
    let mut text = format!("Usage: {program} [options]\n");
    for (title, flags) in SECTIONS {
        let _ = writeln!(text, "\n{title} Options:");
        for flag in *flags {
            let dashed = |name: &&str| {
                let is_short = name.len() <= 2 || name.starts_with(char::is_uppercase);
                format!("{}{name}", if is_short { "-" } else { "--" })
            };
            let mut names = flag.names.iter().map(dashed).collect::<Vec<_>>().join(", ");
            if let Action::Value(value, _) = flag.action {
                let _ = write!(names, " <{value}>");
            }
            let _ = writeln!(text, "    {names:<36} {}", flag.help);
        }
    }
    text
}

pub(crate) const TLS_HELP: &str = "\
TLS is set with the --tls flags, or with a block in the configuration file:

    tls {
        cert_file: \"server-cert.pem\"
        key_file:  \"server-key.pem\"
        ca_file:   \"ca.pem\"    # who may sign client certificates
        verify:    true        # require a client certificate
        timeout:   2           # seconds for the handshake
    }

Files are PEM. Keys may be PKCS#1, PKCS#8 or SEC1.
";
