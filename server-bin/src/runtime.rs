//! The executors that this build can run on.

use std::error::Error;

use nats_runtime_common::{Options, Server};

#[cfg(not(any(feature = "tokio", feature = "smol", feature = "async-std")))]
compile_error!("natsd needs a runtime: enable the feature `tokio`, `smol` or `async-std`");

type Started = Result<Server, Box<dyn Error>>;

/// An executor, and how to start a server on it. Its threads last as long as the process.
#[derive(Debug)]
pub(crate) struct Runtime {
    pub(crate) name: &'static str,
    pub(crate) start: fn(Options) -> Started,
}

/// The first is the default.
pub(crate) const RUNTIMES: &[Runtime] = &[
    #[cfg(feature = "tokio")]
    Runtime { name: "tokio", start: on_tokio },
    #[cfg(feature = "smol")]
    Runtime { name: "smol", start: on_smol },
    #[cfg(feature = "async-std")]
    Runtime { name: "async-std", start: on_async_std },
];

#[cfg(feature = "tokio")]
fn on_tokio(options: Options) -> Started {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let handle = Box::leak(Box::new(runtime)).handle().clone();
    Ok(Server::start(nats_runtime_tokio::Tokio::from(handle), options)?)
}

#[cfg(feature = "smol")]
fn on_smol(options: Options) -> Started {
    let executor = crate::smol_threads::start()?;
    Ok(Server::start(nats_runtime_smol::Smol::from(executor), options)?)
}

#[cfg(feature = "async-std")]
fn on_async_std(options: Options) -> Started {
    Ok(Server::start(nats_runtime_smol::Smol::async_std(), options)?)
}
