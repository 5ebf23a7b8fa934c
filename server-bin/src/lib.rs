//! natsd: a fast, small drop-in for `nats-server`.
//!
//! This package is the program. To embed a server, use `nats-runtime-tokio` or `nats-runtime-smol`.

#![forbid(unsafe_code)]

mod flags;
mod logging;
mod runtime;

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use futures_lite::future::block_on;
use log::{error, info, warn};
use nats_core::{COMPATIBLE_VERSION, VERSION};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::flags::{Command, Flags};

/// The whole program. It is no API: it is here so that the end-to-end tests can link it.
#[doc(hidden)]
pub fn main() -> ExitCode {
    match run() {
        Ok(code) => code,
        Err(error) => {
            // With stderr gone there is nobody left to tell.
            let _ = writeln!(io::stderr(), "{}: {error}", flags::program_name());
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<ExitCode, Box<dyn Error>> {
    let flags = Flags::parse(std::env::args_os().skip(1))?;
    match flags.command {
        Command::Serve => return serve(&flags),
        Command::Help => write!(io::stdout(), "{}", flags::usage())?,
        Command::Version if flags::program_name() == "nats-server" => {
            writeln!(io::stdout(), "nats-server: v{COMPATIBLE_VERSION}")?;
        }
        Command::Version => {
            writeln!(io::stdout(), "natsd: v{VERSION} (nats-server v{COMPATIBLE_VERSION})")?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn serve(flags: &Flags) -> Result<ExitCode, Box<dyn Error>> {
    let (options, warnings) = flags.options()?;
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let _log = logging::start();
    info!("Starting nats-server");
    info!("  Version:  {COMPATIBLE_VERSION}");
    info!("  natsd:    {VERSION} on {}", flags.runtime.name);
    for warning in warnings {
        warn!("{warning}");
    }
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        warn!("Could not raise the limit on open files: {error}");
    }

    let server = match (flags.runtime.start)(options) {
        Ok(server) => server,
        Err(cause) => {
            error!(target: logging::FATAL, "{cause}");
            return Ok(ExitCode::FAILURE);
        }
    };
    let identity = server.info();
    info!("  Name:     {}", identity.server_name);
    info!("  ID:       {}", identity.server_id);
    info!("Listening for client connections on {}", server.address());
    info!("Server is ready");

    let signal = signals.forever().next();
    info!("Trapped {:?} signal", if signal == Some(SIGINT) { "interrupt" } else { "terminated" });
    info!("Initiating Shutdown...");
    block_on(server.shutdown());
    info!("Server Exiting..");
    Ok(ExitCode::SUCCESS)
}
