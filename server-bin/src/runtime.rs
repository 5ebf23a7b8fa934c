//! The executors that this build can run on.

use std::error::Error;

use nats_runtime_common::{Options, Server};

#[cfg(not(any(feature = "tokio", feature = "smol", feature = "async-std")))]
compile_error!("natsd needs a runtime: enable the feature `tokio`, `smol` or `async-std`");

type StartResult = Result<Server, Box<dyn Error>>;

/// An executor, and the function that starts a server on it. The executor's threads run until the
/// process exits.
#[derive(Debug)]
pub(crate) struct Runtime {
    pub(crate) name: &'static str,
    pub(crate) start: fn(Options) -> StartResult,
}

/// The executors in this build. The first is the default.
pub(crate) const RUNTIMES: &[Runtime] = &[
    #[cfg(feature = "tokio")]
    Runtime { name: "tokio", start: start_on_tokio },
    #[cfg(feature = "smol")]
    Runtime { name: "smol", start: start_on_smol },
    #[cfg(feature = "async-std")]
    Runtime { name: "async-std", start: start_on_async_std },
];

#[cfg(feature = "tokio")]
fn start_on_tokio(options: Options) -> StartResult {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let handle = Box::leak(Box::new(runtime)).handle().clone();
    Ok(Server::start(nats_runtime_tokio::Tokio::from(handle), options)?)
}

#[cfg(feature = "smol")]
fn start_on_smol(options: Options) -> StartResult {
    let executor = crate::smol_threads::start()?;
    Ok(Server::start(nats_runtime_smol::Smol::from(executor), options)?)
}

#[cfg(feature = "async-std")]
fn start_on_async_std(options: Options) -> StartResult {
    Ok(Server::start(nats_runtime_smol::Smol::async_std(), options)?)
}
