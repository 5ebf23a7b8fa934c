//! A server process: starting it, and reading its CPU time and memory.

use std::{
    fs::{self, File},
    io::{self, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
    ops::Range,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    sys::signal::{Signal, kill},
    time::clock_getcpuclockid,
    unistd::Pid,
};
use tempfile::TempDir;

use crate::{
    client::{Client, STALL_TIMEOUT},
    layers::identity_pem,
    setup::Setup,
};

const CONFIG_FILE: &str = "server.conf";

/// The [`Program::name`] of the reference server.
pub(crate) const REFERENCE_NAME: &str = "Go";

/// An executable that can be measured.
#[derive(Debug)]
pub(crate) struct Program {
    pub(crate) name: String,
    pub(crate) runtime: Option<String>,
    path: PathBuf,
    /// The arguments before the port number.
    args: &'static [&'static str],
}

/// Starts fresh processes of one program in one set-up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Launcher<'a> {
    pub(crate) program: &'a Program,
    pub(crate) setup: Setup,
    /// The reference server, if the benchmark runs it.
    pub(crate) reference: Option<&'a Program>,
}

/// A running server process, killed on drop.
#[derive(Debug)]
pub(crate) struct Server {
    command: Command,
    child: Child,
    address: SocketAddr,
    /// The monitoring address, which the server listens on only if the set-up says so.
    monitor: SocketAddr,
    setup: Setup,
    directory: TempDir,
    /// The set-up's other servers: the far end of a link, or the other members of a JetStream
    /// cluster.
    others: Vec<Server>,
}

impl Program {
    pub(crate) fn nats(name: &str, path: &Path, runtime: Option<&str>) -> Self {
        Self {
            name: name.into(),
            runtime: runtime.map(Into::into),
            path: path.into(),
            args: &["-a", "127.0.0.1", "-p"],
        }
    }

    pub(crate) fn copy_loop() -> Result<Self> {
        Ok(Self {
            name: "copy loop".into(),
            runtime: None,
            path: std::env::current_exe()?,
            args: &["--copy-loop"],
        })
    }

    pub(crate) fn is_reference(&self) -> bool {
        self.name == REFERENCE_NAME
    }

    pub(crate) fn version(&self) -> Result<String> {
        let output = Command::new(&self.path).arg("-v").output();
        let output = output.with_context(|| format!("cannot run {}", self.path.display()))?;
        ensure!(output.status.success(), "{} -v failed", self.path.display());
        Ok(String::from_utf8_lossy(&output.stdout).trim().into())
    }
}

impl Launcher<'_> {
    /// Runs `measure` on a fresh process. After an error, prints the end of the server's log.
    pub(crate) fn with_server<T>(self, measure: impl FnOnce(&Server) -> Result<T>) -> Result<T> {
        self.with_server_mut(|server| measure(server))
    }

    /// Like [`Self::with_server`], for a measurement that restarts the process.
    pub(crate) fn with_server_mut<T>(
        self,
        measure: impl FnOnce(&mut Server) -> Result<T>,
    ) -> Result<T> {
        let links = (0..self.setup.replicas).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
        let mut server = self.spawn(&links, 0)?;
        (server
            .await_listener()
            .and_then(|()| self.spawn_others(&mut server, &links))
            .and_then(|()| measure(&mut server)))
        .inspect_err(|_| eprintln!("The server's log ends:\n{}", server.log_tail()))
    }

    fn spawn_others(self, first: &mut Server, links: &[SocketAddr]) -> Result<()> {
        if let config @ Some(_) = self.setup.remote_config {
            let remote = Self { setup: Setup { config, ..self.setup }, ..self };
            first.others.push(remote.spawn(links, 0)?);
        }
        for member in 1..links.len() {
            first.others.push(self.spawn(links, member)?);
        }
        first.others.iter_mut().try_for_each(Server::await_listener)
    }

    /// Starts the server whose address for links is `links[member]`.
    fn spawn(self, links: &[SocketAddr], member: usize) -> Result<Server> {
        let urls: Vec<_> = links.iter().map(|link| format!("'nats://{link}'")).collect();
        let (address, monitor) = (free_address()?, free_address()?);
        let directory = TempDir::new()?;
        let log = File::create(directory.path().join("log"))?;
        let mut command = Command::new(&self.program.path);
        let port = address.port().to_string();
        let port_is_taken = self.setup.config.is_some_and(|config| config.contains("$BENCH_PORT"));
        command.args(self.program.args).arg(if port_is_taken { "-1" } else { &port });
        if let Some(runtime) = &self.program.runtime {
            command.args(["--runtime", runtime]);
        }
        if let Some(config) = self.setup.config {
            let path = directory.path().join(CONFIG_FILE);
            fs::write(&path, config)?;
            let identity = directory.path().join("identity.pem");
            fs::write(&identity, identity_pem())?;
            command
                .arg("-c")
                .arg(path)
                .env("BENCH_PORT", port)
                .env("BENCH_LINK_PORT", links[member].port().to_string())
                .env("BENCH_LINK_URL", &urls[0])
                .env("BENCH_ROUTES", format!("[{}]", urls.join(",")))
                .env("BENCH_NAME", format!("n{member}"))
                .env("BENCH_MONITOR", format!("'{monitor}'"))
                .env("BENCH_IDENTITY", format!("{identity:?}"));
        }
        command.env("BENCH_STORE", format!("{:?}", directory.path().join("store")));
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = (command.spawn())
            .with_context(|| format!("cannot run {}", self.program.path.display()))?;
        Ok(Server {
            command,
            child,
            address,
            monitor,
            setup: self.setup,
            directory,
            others: Vec::new(),
        })
    }
}

fn free_address() -> Result<SocketAddr> {
    // Below the ephemeral port range, so that no other socket is assigned the port before the
    // server binds it.
    const PORTS: Range<u16> = 20_000..30_000;
    static TRIED: AtomicUsize = AtomicUsize::new(0);
    let next = |_| PORTS.start + (TRIED.fetch_add(1, Relaxed) % PORTS.len()) as u16;
    let free = PORTS.map(next).find_map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok());
    Ok(free.context("no port is free")?.local_addr()?)
}

/// A size from a file under `/proc`, whose lines have the form `LABEL: N kB`.
pub(crate) fn bytes_in(path: &str, label: &str) -> Result<f64> {
    let text = fs::read_to_string(path)?;
    let kibibytes = (text.lines())
        .find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"))
        .with_context(|| format!("{path} has no {label}"))?;
    Ok(kibibytes.trim().parse::<f64>()? * 1024.0)
}

impl Server {
    pub(crate) fn connect(&self) -> Result<Client> {
        (self.setup.connect)(self.address)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// The JSON that the monitoring port serves at `path`.
    pub(crate) fn monitor(&self, path: &str) -> Result<serde_json::Value> {
        let mut socket = TcpStream::connect(self.monitor).context("no monitoring port")?;
        socket.set_read_timeout(Some(STALL_TIMEOUT))?;
        socket.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
        let response = io::read_to_string(socket).with_context(|| format!("cannot read {path}"))?;
        let (_, body) = response.split_once("\r\n\r\n").context("the response is not HTTP")?;
        serde_json::from_str(body).with_context(|| format!("{path} is not JSON"))
    }

    /// The directory that holds the configuration, the log and the store.
    pub(crate) fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Replaces the configuration file, for the next start or reload.
    pub(crate) fn write_config(&self, config: &str) -> Result<()> {
        Ok(fs::write(self.directory().join(CONFIG_FILE), config)?)
    }

    pub(crate) fn remote(&self) -> Option<&Self> {
        self.others.first()
    }

    /// The number of replicas that the set-up's streams have.
    pub(crate) fn replicas(&self) -> usize {
        self.setup.replicas
    }

    /// This server and the set-up's others. The member named `n1` is at index 1.
    pub(crate) fn members(&self) -> Vec<&Self> {
        [self].into_iter().chain(&self.others).collect()
    }

    /// The sum of [`Self::own_cpu`] over all of the set-up's servers.
    pub(crate) fn cpu(&self) -> Result<Duration> {
        self.members().into_iter().map(Self::own_cpu).sum()
    }

    /// CPU time used so far by all threads, in user and kernel mode, from the scheduler's clock.
    pub(crate) fn own_cpu(&self) -> Result<Duration> {
        Ok(clock_getcpuclockid(self.pid()?)?.now()?.into())
    }

    /// Stops the process with SIGINT and waits for it to exit.
    pub(crate) fn stop(&mut self) -> Result<()> {
        kill(self.pid()?, Signal::SIGINT)?;
        let deadline = Instant::now() + 12 * STALL_TIMEOUT;
        while self.child.try_wait()?.is_none() {
            ensure!(Instant::now() < deadline, "the server does not stop");
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// Starts a new process with the configuration and store of the stopped process.
    pub(crate) fn start_again(&mut self) -> Result<()> {
        self.child = self.command.spawn()?;
        self.await_listener()
    }

    /// Like [`Self::start_again`], with `program` in place of the reference server.
    pub(crate) fn start_again_as(&mut self, program: &Program) -> Result<()> {
        let mut command = Command::new(&program.path);
        command.args(self.command.get_args());
        command.args(program.runtime.iter().flat_map(|runtime| ["--runtime", runtime]));
        command.envs(self.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let log = File::create(self.directory().join("log"))?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        self.command = command;
        self.start_again()?;
        // natsd binds its port before it imports the store.
        let deadline = Instant::now() + 12 * STALL_TIMEOUT;
        while !self.log().contains("Server is ready") {
            ensure!(Instant::now() < deadline, "the server does not become ready");
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Waits until the server uses almost no CPU. For background work whose end no reply signals.
    pub(crate) fn await_idle(&self) -> Result<()> {
        const STEP: Duration = Duration::from_millis(20);
        let deadline = Instant::now() + STALL_TIMEOUT;
        while Instant::now() < deadline {
            let before = self.cpu()?;
            thread::sleep(STEP);
            if self.cpu()? - before < STEP / 50 {
                return Ok(());
            }
        }
        bail!("the server stays busy with nothing to do")
    }

    pub(crate) fn resident_bytes(&self) -> Result<f64> {
        bytes_in(&format!("/proc/{}/status", self.child.id()), "VmRSS:")
    }

    /// The largest resident set since the last [`Self::reset_peak_memory`].
    pub(crate) fn peak_resident_bytes(&self) -> Result<f64> {
        bytes_in(&format!("/proc/{}/status", self.child.id()), "VmHWM:")
    }

    pub(crate) fn reset_peak_memory(&self) -> Result<()> {
        fs::write(format!("/proc/{}/clear_refs", self.child.id()), "5")
            .context("cannot reset the server's peak memory")
    }

    pub(crate) fn pid(&self) -> Result<Pid> {
        Ok(Pid::from_raw(self.child.id().try_into()?))
    }

    fn await_listener(&mut self) -> Result<()> {
        // A server with a large store loads the store before it listens.
        let deadline = Instant::now() + 12 * STALL_TIMEOUT;
        while TcpStream::connect(self.address).is_err() {
            if let Some(status) = self.child.try_wait()? {
                bail!("the server ended at start with {status}");
            }
            ensure!(Instant::now() < deadline, "the server does not listen");
            thread::sleep(Duration::from_millis(2));
        }
        // A version manager's shim that execs the server keeps the process id. A wrapper that
        // forks would have its own CPU and memory reported as the server's.
        let has_socket = fs::read_dir(format!("/proc/{}/fd", self.child.id()))?
            .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
            .any(|target| target.to_string_lossy().starts_with("socket:"));
        ensure!(has_socket, "this is a wrapper around the server; give the server's own path");
        Ok(())
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.directory().join("log")).unwrap_or_default()
    }

    fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(5)..].join("\n")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // These calls fail only if the process has already exited.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
