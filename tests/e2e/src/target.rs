//! The server implementations and runtimes that a test runs against.

use std::env;
use std::fmt::Debug;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock};

use nats_runtime_common::{Options, Runtime, Server};
use nats_runtime_smol::Smol;
use nats_runtime_tokio::Tokio;

use crate::tap::Tapped;
use crate::wait::poll;
use crate::{Launch, Process, Tap, block_on, relax_timeouts};

/// natsd on one of its runtimes, or the Go server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// natsd on tokio.
    Tokio,
    /// natsd on smol.
    Smol,
    /// natsd on async-std.
    AsyncStd,
    /// The Go server: the program that `NATS_SERVER` names, or `nats-server` on the `PATH`.
    Reference,
}

impl Target {
    /// A server process with the default configuration, ready for clients.
    pub fn start(self) -> Process {
        self.launch().start()
    }

    /// Prepares a server process.
    pub fn launch(self) -> Launch {
        Launch::new(self)
    }

    /// Prepares a server process with this configuration file.
    pub fn config(self, text: impl AsRef<[u8]>) -> Launch {
        self.launch().config(text)
    }

    /// A command that runs the server, with no flags except `--runtime`.
    pub fn command(self) -> Command {
        let runtime = match self {
            Self::Tokio => "tokio",
            Self::Smol => "smol",
            Self::AsyncStd => "async-std",
            Self::Reference => return Command::new(self.program()),
        };
        let mut command = Command::new(self.program());
        command.arg0("natsd").args(["--runtime", runtime]);
        command
    }

    /// The path of the server executable.
    pub fn program(self) -> PathBuf {
        let path = match self {
            Self::Reference => env::var_os("NATS_SERVER").unwrap_or("nats-server".into()),
            _ => env::var_os("CARGO_BIN_EXE_natsd-under-test").expect("cargo runs the tests"),
        };
        path.into()
    }

    /// Starts a server inside this process. Base `options` on [`Options::ephemeral`].
    pub fn embed(self, options: Options) -> Server {
        self.embed_with_optional_tap(None, options)
    }

    /// Starts a server inside this process, with `tap` on its sockets.
    pub fn embed_tapped(self, options: Options, tap: Arc<Tap>) -> Server {
        self.embed_with_optional_tap(Some(tap), options)
    }

    /// Starts a server inside this process, on a free port, from the text of a configuration file.
    pub fn embed_config(self, text: &str) -> Server {
        self.embed(Self::options(text))
    }

    /// Parses the text of a configuration file into options that listen on a free port.
    pub fn options(text: &str) -> Options {
        let file = tempfile::NamedTempFile::new().expect("a temporary file opens");
        std::fs::write(&file, relax_timeouts(text.as_bytes())).expect("the file is written");
        let loaded = nats_runtime_common::load_config(file.path());
        let mut options = loaded.expect("the configuration is valid").options;
        let Options { host, port, .. } = Options::ephemeral();
        (options.host, options.port) = (host, port);
        options
    }

    /// Asserts that `probe` returns `expected`: immediately on natsd, and eventually on the Go
    /// server, which updates its counters after it has replied.
    #[track_caller]
    pub fn assert_converges<T, U>(self, mut probe: impl FnMut() -> T, expected: U)
    where
        T: PartialEq<U> + Debug,
        U: Debug,
    {
        if self != Self::Reference || poll(|| (probe() == expected).then_some(())).is_none() {
            assert_eq!(probe(), expected);
        }
    }

    fn embed_with_optional_tap(self, tap: Option<Arc<Tap>>, options: Options) -> Server {
        static TOKIO: LazyLock<tokio::runtime::Runtime> =
            LazyLock::new(|| tokio::runtime::Runtime::new().expect("a runtime starts"));
        match self {
            Self::Tokio => start_on(Tokio::from(TOKIO.handle().clone()), tap, options),
            Self::Smol => start_on(Smol::global(), tap, options),
            Self::AsyncStd => start_on(Smol::async_std(), tap, options),
            Self::Reference => panic!("the Go server cannot be embedded"),
        }
    }
}

fn start_on(runtime: impl Runtime, tap: Option<Arc<Tap>>, options: Options) -> Server {
    let started = match tap {
        Some(tap) => Server::start(Tapped(runtime, tap), options),
        None => Server::start(runtime, options),
    };
    started.expect("the server starts")
}

/// A test function, plain or `async`. `Kind` only prevents the two impls from overlapping.
pub trait Test<Kind> {
    /// Runs the test to completion.
    fn run(self, target: Target);
}

impl<F: FnOnce(Target)> Test<()> for F {
    fn run(self, target: Target) {
        self(target);
    }
}

impl<F: FnOnce(Target) -> W, W: Future<Output = ()>> Test<(W,)> for F {
    fn run(self, target: Target) {
        block_on(self(target));
    }
}

/// Generates the tests `NAME::tokio`, `NAME::smol` and `NAME::async_std` for each function.
#[macro_export]
macro_rules! on_every_runtime {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::target_tests!($name: tokio Tokio, smol Smol, async_std AsyncStd);
        })+
    };
}

/// Like [`on_every_runtime`], and adds `NAME::reference`, which `-- --ignored` runs.
#[macro_export]
macro_rules! on_every_server {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::target_tests!($name: tokio Tokio, smol Smol, async_std AsyncStd,
                #[ignore = "needs nats-server"] reference Reference);
        })+
    };
}

/// Like [`on_every_server`], with natsd only on tokio. For tests that are slow.
#[macro_export]
macro_rules! on_both_servers {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::target_tests!($name: tokio Tokio,
                #[ignore = "needs nats-server"] reference Reference);
        })+
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! target_tests {
    ($name:ident: $($(#[$attribute:meta])? $test:ident $target:ident),+) => {
        $(#[test] $(#[$attribute])? fn $test() {
            $crate::Test::run(super::$name, $crate::Target::$target);
        })+
    };
}
