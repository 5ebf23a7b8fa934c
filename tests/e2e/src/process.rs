//! Runs a server as a child process.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{PoisonError, RwLock};
use std::thread;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use crate::wait::poll;
use crate::{Client, Target, free_port, relax_timeouts};

const CONFIG: &str = "server.conf";
const OUTPUT: &str = "server.out";

/// How many lines from the end of the server's log a failing test prints.
const LOG_TAIL: usize = 40;

static SPAWNING: RwLock<()> = RwLock::new(());

/// Runs `work` while no server process starts. Until its `exec`, a child holds a copy of every
/// socket of this process, which would keep a closed listener's port in use.
pub fn while_nothing_spawns(work: impl FnOnce()) {
    let _guard = SPAWNING.write().unwrap_or_else(PoisonError::into_inner);
    work();
}

#[derive(Debug)]
enum Program {
    Target(Target),
    /// An executable, and its first arguments.
    Other(OsString, Vec<OsString>),
}

/// A builder for a server process. The server runs in a temporary directory, so relative paths are
/// safe to use.
#[derive(Debug)]
#[must_use]
pub struct Launch {
    program: Program,
    dir: TempDir,
    port: Option<u16>,
    args: Vec<OsString>,
    env: Vec<(String, String)>,
}

impl Launch {
    pub(crate) fn new(target: Target) -> Self {
        Self::with(Program::Target(target))
    }

    /// Prepares a server that is not a [`Target`]: `program`, with `args` before all other flags.
    pub fn of(program: impl Into<OsString>, args: Vec<OsString>) -> Self {
        Self::with(Program::Other(program.into(), args))
    }

    fn with(program: Program) -> Self {
        let dir = TempDir::with_prefix("natsd-").expect("a temporary directory is made");
        Self { program, dir, port: Some(free_port()), args: Vec::new(), env: Vec::new() }
    }

    /// Writes the configuration file, `server.conf`, after applying [`relax_timeouts`].
    pub fn config(self, text: impl AsRef<[u8]>) -> Self {
        self.file(CONFIG, relax_timeouts(text.as_ref())).args(["-c", CONFIG])
    }

    /// Puts a file in the server's directory.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        self.write(name, contents.as_ref());
        self
    }

    /// Adds flags.
    pub fn args(mut self, args: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.args.extend(args.into_iter().map(Into::into));
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Gives the server a time zone that is `seconds` ahead of UTC, so that it needs no tzdata.
    pub fn time_zone(self, name: &str, seconds: i32) -> Self {
        // TZif version 1 (RFC 8536), with no transitions and one local time type.
        let counts = [0, 0, 0, 0, 1, 4].map(u32::to_be_bytes);
        let header = [&b"TZif"[..], &[0; 16], counts.as_flattened()].concat();
        let zone = [&header[..], &seconds.to_be_bytes(), b"\0\0FIX\0"].concat();
        self.file(&format!("zones/{name}"), zone).env("TZDIR", "zones").env("ZONEINFO", "zones")
    }

    /// Leaves out `-a 127.0.0.1 -p PORT`, for a test that chooses the address itself.
    pub fn without_default_address(mut self) -> Self {
        self.port = None;
        self
    }

    /// The server's working directory.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts the server and waits until it is ready.
    #[track_caller]
    pub fn start(self) -> Process {
        let mut process = self.spawn();
        process.wait_until_ready();
        process
    }

    /// Starts the server without waiting until it is ready.
    pub fn spawn(self) -> Process {
        Process { child: self.child(), launch: self }
    }

    /// Starts a server that must exit with an error, and returns what it printed.
    #[track_caller]
    pub fn expect_startup_failure(self) -> String {
        let mut process = self.spawn();
        assert!(!process.wait().success(), "the server exited with success");
        process.log()
    }

    /// Writes the file atomically, so that a running server never reads a partial one.
    fn write(&self, name: &str, contents: &[u8]) {
        let path = self.dir().join(name);
        fs::create_dir_all(path.parent().expect("a file has a folder")).expect("a folder is made");
        let temp_file = NamedTempFile::new_in(self.dir()).expect("a temporary file opens");
        fs::write(&temp_file, contents).expect("the file is written");
        temp_file.persist(path).expect("the file is renamed");
    }

    fn child(&self) -> Child {
        let output = File::create(self.dir().join(OUTPUT)).expect("the output file opens");
        let mut command = match &self.program {
            Program::Target(target) => target.command(),
            Program::Other(file, args) => {
                let mut command = Command::new(file);
                command.args(args);
                command
            }
        };
        if let Some(port) = &self.port {
            command.args(["-a", "127.0.0.1", "-p", &port.to_string()]);
        }
        command.args(&self.args).envs(self.env.iter().cloned()).current_dir(self.dir());
        // Without a `store_dir`, JetStream stores its files under `TMPDIR`.
        command.env("TMPDIR", self.dir());
        command.stdin(Stdio::null()).stdout(output.try_clone().expect("a file is shared"));
        let _spawning = SPAWNING.read().unwrap_or_else(PoisonError::into_inner);
        let spawned = command.stderr(output).spawn();
        spawned.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()))
    }
}

/// A server process. Dropping this kills the process, and fails the test if the server panicked.
#[derive(Debug)]
pub struct Process {
    child: Child,
    launch: Launch,
}

impl Process {
    /// The client listener's address.
    pub fn address(&self) -> SocketAddr {
        match self.launch.port {
            Some(port) => (Ipv4Addr::LOCALHOST, port).into(),
            None => self.logged_address("Listening for client connections on "),
        }
    }

    /// Waits for a log line that contains `text`, and parses the address or URL at its end.
    #[track_caller]
    pub fn logged_address(&self, text: &str) -> SocketAddr {
        let line = self.wait_for_log(text);
        let address = line.rsplit([' ', '/']).next().and_then(|word| word.parse().ok());
        address.unwrap_or_else(|| panic!("no address ends {line:?}"))
    }

    /// The `nats://` URL of the client listener.
    pub fn url(&self) -> String {
        format!("nats://{}", self.address())
    }

    /// A raw client that has completed the handshake. See [`Client::connect`].
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.address())
    }

    /// Like [`Process::client`], with a user and a password.
    #[track_caller]
    pub fn log_in(&self, user: &str, password: &str) -> Client {
        let connect = json!({
            "verbose": false, "headers": true, "no_responders": true, "user": user, "pass": password
        });
        self.dial().handshake(&connect.to_string())
    }

    /// A raw connection on which nothing has been read or sent.
    #[track_caller]
    pub fn dial(&self) -> Client {
        Client::dial(self.address())
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The path of `name` in the server's directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.launch.dir().join(name)
    }

    /// Waits for the ports file in the server's directory, and parses it. The server writes that
    /// file after it logs that it is ready.
    #[track_caller]
    pub fn ports_file(&self) -> Value {
        let read = |program| fs::read(self.path(&format!("{program}_{}.ports", self.pid()))).ok();
        let parsed =
            || serde_json::from_slice(&read("natsd").or_else(|| read("nats-server"))?).ok();
        poll(parsed).expect("the server wrote no ports file")
    }

    /// Replaces a file in the server's directory.
    pub fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) {
        self.launch.write(name, contents.as_ref());
    }

    /// Replaces the configuration file, without triggering a reload.
    pub fn write_config(&self, text: impl AsRef<[u8]>) {
        self.write_file(CONFIG, relax_timeouts(text.as_ref()));
    }

    /// Replaces the configuration file, sends SIGHUP, and waits until the reload has succeeded.
    #[track_caller]
    pub fn reload(&self, text: impl AsRef<[u8]>) {
        const RELOADED: &str = "Reloaded server configuration";
        let before = self.log().matches(RELOADED).count();
        self.write_config(text);
        self.signal(Signal::HUP);
        self.wait_for_nth_log(RELOADED, before);
    }

    /// The server's stdout and stderr since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path(OUTPUT)).unwrap_or_default()).into_owned()
    }

    /// Waits for a log line that contains `text`, and returns it.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        self.wait_for_nth_log(text, 0)
    }

    /// Like [`Process::wait_for_log`], but skips the first `skip` matching lines.
    #[track_caller]
    pub fn wait_for_nth_log(&self, text: &str, skip: usize) -> String {
        let found = poll(|| {
            let log = self.log();
            let complete_lines =
                log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            complete_lines.filter(|line| line.contains(text)).nth(skip).map(String::from)
        });
        let Some(line) = found else { panic!("the server did not log {text:?}") };
        line
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("the signal is sent");
    }

    /// Sends SIGSTOP, and waits until every thread of the process has stopped.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        let status = waitpid(Some(Pid::from_child(&self.child)), WaitOptions::UNTRACED);
        assert!(matches!(status, Ok(Some((_, status))) if status.stopped()), "{status:?}");
    }

    /// Whether the process is still running.
    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    /// Waits for the process to exit.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        poll(|| self.status()).expect("the server did not exit")
    }

    /// Sends SIGTERM and waits for the process to exit.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Ends the process with SIGKILL, if it still runs.
    pub fn kill(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).expect("the server can be killed");
    }

    /// Kills the server if it still runs, and starts it again with the same port and directory.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        self.assert_no_panic();
        self.child = self.launch.child();
        self.wait_until_ready();
    }

    /// Makes the next [`restart`](Self::restart) run `target`, with the same flags and directory.
    pub fn switch_to(&mut self, target: Target) {
        self.launch.program = Program::Target(target);
    }

    #[track_caller]
    fn wait_until_ready(&mut self) {
        let ready = poll(|| {
            let running = self.is_running();
            let ready = self.log().contains("Server is ready");
            (ready || !running).then_some(ready)
        });
        assert_eq!(ready, Some(true), "the server did not start");
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the server is our child")
    }

    fn assert_no_panic(&self) {
        let log = self.log();
        assert!(!log.contains("panicked at"), "the server panicked:\n{log}");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            let log = self.log();
            let tail: Vec<_> =
                log.lines().skip(log.lines().count().saturating_sub(LOG_TAIL)).collect();
            eprintln!("--- the end of the server's log ---\n{}", tail.join("\n"));
        } else {
            self.assert_no_panic();
        }
    }
}
