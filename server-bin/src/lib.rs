//! natsd: a fast, small drop-in for `nats-server`.
//!
//! This package is the program. To embed a server, use `nats-runtime-tokio` or `nats-runtime-smol`.

#![deny(unsafe_code)]

mod files;
mod flags;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod heap;
mod logging;
mod long_start;
mod runtime;
mod serve;
mod signal;
#[cfg(feature = "smol")]
mod smol_threads;

use std::error::Error;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use nats_runtime_common::{COMPATIBLE_VERSION, VERSION, parts};

use crate::flags::{Command, Flags};

/// The program's entry point. Not a stable API: it is public so that the end-to-end tests can link
/// it.
#[doc(hidden)]
pub fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        // A failure to write to stderr cannot be reported anywhere.
        let _ = writeln!(io::stderr(), "{}: {error}", program_name());
        ExitCode::FAILURE
    })
}

fn run() -> Result<ExitCode, Box<dyn Error>> {
    let flags = Flags::parse(std::env::args_os().skip(1))?;
    let program = program_name();
    match flags.command {
        Command::Serve => return serve::serve(&flags),
        Command::Check => check(&flags, &program)?,
        Command::Signal => flags.signal.iter().try_for_each(signal::Request::send)?,
        Command::TlsHelp => write!(io::stdout(), "{}", flags::TLS_HELP)?,
        Command::Help => write!(io::stdout(), "{}", flags::usage(&program))?,
        Command::Version if program == "nats-server" => {
            writeln!(io::stdout(), "nats-server: v{COMPATIBLE_VERSION}")?;
        }
        Command::Version => {
            writeln!(io::stdout(), "natsd: v{VERSION} (nats-server v{COMPATIBLE_VERSION})")?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn check(flags: &Flags, program: &str) -> Result<(), Box<dyn Error>> {
    let path = flags.config.as_ref();
    let path =
        path.ok_or("must specify [-c, --config] option to check configuration file syntax")?;
    let (options, warnings) = flags.options()?;
    options.process.log.remote_syslog.as_deref().map(logging::SyslogAddress::parse).transpose()?;
    parts::check_features(&options)?;
    parts::check_transports(&options)?;
    let option_warnings = parts::option_warnings(&options).into_iter().map(String::from);
    for warning in warnings.iter().map(ToString::to_string).chain(option_warnings) {
        writeln!(io::stderr(), "{program}: warning: {warning}")?;
    }
    let digest = options.config_digest().unwrap_or_default();
    Ok(writeln!(io::stderr(), "{program}: configuration file {path} is valid ({digest})")?)
}

/// The name that the binary was run under.
fn program_name() -> String {
    let path = std::env::args_os().next().unwrap_or_default();
    Path::new(&path).file_name().map_or("natsd".into(), |name| name.to_string_lossy().into())
}
