//! Serves NATS on compio until it is killed. The flags are those that `natsd-bench` passes.

use std::error::Error;
use std::process::ExitCode;
use std::{env, thread};

use futures_lite::future::block_on;
use nats_runtime_common::{Options, Server, VERSION, load_config};
use natsd_compio::Compio;

const USAGE: &str = "usage: natsd-compio [-a HOST] [-p PORT] [-t THREADS] [-c FILE] [-v]
THREADS defaults to the variable COMPIO_THREADS, or else to the number of cores";

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run() -> Result<(), Box<dyn Error>> {
    let (mut host, mut port, mut config) = (None, None, None);
    let mut threads = env::var("COMPIO_THREADS").ok();
    let mut args = env::args().skip(1);
    while let Some(flag) = args.next() {
        let value = match flag.as_str() {
            "-a" => &mut host,
            "-p" => &mut port,
            "-t" => &mut threads,
            "-c" => &mut config,
            "-v" => {
                println!("natsd-compio: v{VERSION}");
                return Ok(());
            }
            _ => return Err(USAGE.into()),
        };
        *value = Some(args.next().ok_or(USAGE)?);
    }
    let mut options = Options::default();
    if let Some(path) = config {
        let loaded = load_config(path)?;
        loaded.warnings.iter().for_each(|warning| eprintln!("{warning}"));
        options = loaded.options;
    }
    options.host = host.unwrap_or(options.host);
    options.port = match port.as_deref() {
        None => options.port,
        Some("-1") => 0,
        Some(port) => port.parse().map_err(|error| format!("port {port}: {error}"))?,
    };
    let threads = match threads {
        None => thread::available_parallelism()?,
        Some(count) => count.parse().map_err(|error| format!("threads {count}: {error}"))?,
    };
    let server = Server::start(Compio::new(threads)?, options)?;
    println!("listening on {}", server.url());
    Ok(block_on(server.stopped())?)
}
