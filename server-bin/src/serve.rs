//! Runs the server process: startup, signal handling and exit.

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use futures_lite::future::block_on;
use log::{error, info, warn};
use nats_runtime_common::{COMPATIBLE_VERSION, Options, RunError, Server, VERSION, parts};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;
use signal_hook::low_level::raise;

use crate::files::{self, PortsFile};
use crate::flags::Flags;
use crate::logging::{self, Log, Sink};
use crate::long_start;

/// The handled signals, with the names that `nats-server` logs for them.
const TRAPPED: [(i32, &str); 5] = [
    (SIGINT, "interrupt"),
    (SIGTERM, "terminated"),
    (SIGHUP, "hangup"),
    (SIGUSR1, "user defined signal 1"),
    (SIGUSR2, "user defined signal 2"),
];

/// Runs a server until it stops. Returns `Err` only for failures before the log is started.
pub(crate) fn serve(flags: &Flags) -> Result<ExitCode, Box<dyn Error>> {
    let signals = Signals::new(TRAPPED.map(|(signal, _)| signal))?;
    // With any handler, a write past `ulimit -f` fails with an error instead of ending the process.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    crate::heap::init()?;
    let (options, warnings) = flags.options()?;
    let log = Log::start(Sink::open(&options.process.log)?)?;
    info!("Starting nats-server");
    info!("  Version:  {COMPATIBLE_VERSION}");
    info!("  natsd:    {VERSION} on {}", flags.runtime.name);
    if let Some(path) = &flags.config {
        info!("Using configuration file: {path} ({})", options.config_digest().unwrap_or_default());
    }
    warnings.iter().for_each(|warning| warn!("{warning}"));
    raise_open_file_limit();

    match run(flags, options, &log, signals) {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(cause) => {
            error!(target: logging::FATAL, "{cause}");
            Ok(ExitCode::FAILURE)
        }
    }
}

fn raise_open_file_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!("Could not raise the limit on open files: {error}");
    }
}

fn run(flags: &Flags, options: Options, log: &Log, signals: Signals) -> Result<(), Box<dyn Error>> {
    options.process.pid_file.as_deref().map(files::write_pid_file).transpose()?;
    let (server, checks) = long_start::exit_on_signal(|| {
        (flags.runtime.start)(options).map(|server| {
            let checks = block_on(parts::started(&server));
            (server, checks)
        })
    })??;
    if checks.is_err() {
        return Ok(block_on(server.stopped())?);
    }
    let reload_requests = forward_reload_requests(&server);
    let mut running =
        RunningServer { flags, log, server: &server, ports_file: None, reload_requests };
    running.write_ports_file();
    info!("Server is ready");
    running.handle_signals(signals)?;
    info!("Server Exiting..");
    Ok(())
}

/// The channel on which a reload request receives the result of the next reload.
type ReloadReply = Sender<Result<(), String>>;

/// Turns each reload request from the system account into a SIGHUP, so that all reloads run on the
/// signal thread.
fn forward_reload_requests(server: &Server) -> Receiver<ReloadReply> {
    let (queue, requests) = mpsc::channel();
    server.on_reload_request(move || {
        let (reply, outcome) = mpsc::channel();
        queue.send(reply).map_err(|error| error.to_string())?;
        raise(SIGHUP).map_err(|error| error.to_string())?;
        outcome.recv().map_err(|error| error.to_string())?
    });
    requests
}

struct RunningServer<'a> {
    flags: &'a Flags,
    log: &'a Log,
    server: &'a Server,
    ports_file: Option<PortsFile>,
    reload_requests: Receiver<ReloadReply>,
}

impl RunningServer<'_> {
    /// Handles signals until the server has shut down.
    fn handle_signals(&mut self, mut signals: Signals) -> Result<(), RunError> {
        let (server, stop) = (self.server, signals.handle());
        let mut lame_duck = Some(move || block_on(server.lame_duck()));
        thread::scope(|threads| {
            // End the signal loop if the server stops by itself, after lame duck mode or a failure.
            threads.spawn(move || {
                let _ = block_on(server.stopped());
                stop.close();
            });
            for signal in &mut signals {
                if let Some((_, name)) = TRAPPED.iter().find(|(trapped, _)| *trapped == signal) {
                    info!("Trapped {name:?} signal");
                }
                match signal {
                    SIGHUP => self.reload(),
                    SIGUSR1 => self.reopen_log(),
                    SIGUSR2 => drop(lame_duck.take().map(|run| threads.spawn(run))),
                    // Service managers send SIGTERM right after the stop command that began lame
                    // duck mode.
                    SIGTERM if lame_duck.is_none() => {}
                    _ => break,
                }
            }
            info!("Initiating Shutdown...");
            block_on(server.shutdown());
        });
        block_on(server.stopped())
    }

    fn reload(&mut self) {
        let waiting: Vec<_> = self.reload_requests.try_iter().collect();
        let outcome = self.try_reload().map_err(|cause| cause.to_string());
        waiting.iter().for_each(|reply| drop(reply.send(outcome.clone())));
        match outcome {
            Ok(()) => {
                let options = self.server.options();
                info!(
                    "Reloaded server configuration ({})",
                    options.config_digest().unwrap_or_default()
                );
            }
            Err(cause) => error!("Failed to reload server configuration: {cause}"),
        }
    }

    /// Reloads the configuration. Every step that can fail the reload runs before any setting is
    /// replaced.
    fn try_reload(&mut self) -> Result<(), Box<dyn Error>> {
        if self.flags.config.is_none() {
            return Err(
                "can only reload config when a file is provided using -c or --config".into()
            );
        }
        let (options, warnings) = self.flags.options()?;
        let (old, new) = (self.server.options().process, options.process.clone());
        let sink = (new.log != old.log).then(|| Sink::open(&new.log)).transpose()?;
        self.server.reload(options)?;

        if let Some(sink) = sink {
            self.log.switch_to(sink);
        }
        warnings.iter().for_each(|warning| warn!("{warning}"));
        if new.pid_file != old.pid_file
            && let Some(Err(cause)) = new.pid_file.as_deref().map(files::write_pid_file)
        {
            error!("{cause}");
        }
        if new.ports_file_dir != old.ports_file_dir {
            self.write_ports_file();
        }
        Ok(())
    }

    fn reopen_log(&self) {
        let output = self.server.options().process.log;
        if output.file.is_none() {
            return info!("File log re-open ignored, not a file logger");
        }
        match Sink::open(&output) {
            Ok(sink) => {
                self.log.switch_to(sink);
                info!("File log re-opened");
            }
            Err(cause) => error!("File log re-open failed: {cause}"),
        }
    }

    /// Replaces the ports file. The server works without the file, so a failure is only logged.
    fn write_ports_file(&mut self) {
        self.ports_file = None;
        let folder = self.server.options().process.ports_file_dir;
        let written = folder.map(|folder| PortsFile::write(&folder, self.server));
        self.ports_file = written.and_then(|file| file.inspect_err(|cause| error!("{cause}")).ok());
    }
}

#[cfg(all(test, feature = "tokio"))]
mod tests {
    use std::io;
    use std::net::SocketAddr;
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::time::{Instant, SystemTime};

    use nats_runtime_common::runtime::{BoxFuture, Listener, Runtime, Socket};
    use nats_runtime_tokio::Tokio;

    use super::*;

    /// A runtime that panics on the second call of `system_time`, which comes from a server task.
    #[derive(Debug)]
    struct PanickingRuntime(Tokio, AtomicBool);

    impl Runtime for PanickingRuntime {
        fn spawn(&self, task: BoxFuture<()>) {
            self.0.spawn(task);
        }

        fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
            self.0.spawn_blocking(job);
        }

        fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
            self.0.sleep_until(deadline)
        }

        fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
            self.0.listen(address)
        }

        fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
            self.0.connect(address)
        }

        fn system_time(&self) -> SystemTime {
            assert!(!self.1.swap(true, SeqCst), "a fault on purpose");
            SystemTime::now()
        }
    }

    #[test]
    fn panic_in_the_server_ends_the_program_with_an_error() {
        let tokio = tokio::runtime::Runtime::new().unwrap();
        let _context = tokio.enter();
        let mut flags = Flags::parse([].into_iter()).unwrap();
        flags.runtime = &crate::runtime::Runtime {
            name: "faulty",
            start: |options| {
                Ok(Server::start(PanickingRuntime(Tokio::current(), false.into()), options)?)
            },
        };
        let options = Options::ephemeral();
        let log = Log::start(Sink::open(&options.process.log).unwrap()).unwrap();
        let error = run(&flags, options, &log, Signals::new::<_, i32>([]).unwrap()).unwrap_err();
        assert!(error.to_string().contains("a fault on purpose"), "{error}");
    }
}
