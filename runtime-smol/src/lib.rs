//! A NATS server to embed in a smol program or test, or with the `async-std` feature in an
//! async-std one. async-std is discontinued upstream, so prefer smol for new work.
//!
//! ```
//! use nats_runtime_smol::{Options, Server, Smol};
//!
//! let server = Server::start(Smol::global(), Options::isolated())?;
//! println!("connect to {}", server.url());
//! smol::block_on(server.shutdown());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Options`] are the options of `nats-server`. Parse them from its configuration syntax, read
//! them with [`load_config`], or set their fields with the types in [`config`].

#![forbid(unsafe_code)]

mod net;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use nats_runtime_common::runtime::{BoxFuture, Listener, Socket};
pub use nats_runtime_common::*;
use smol::{Executor, Timer};

/// Runs a server on a smol or async-std executor. All of these executors share one reactor.
#[derive(Debug, Clone)]
pub struct Smol(Spawner);

#[derive(Debug, Clone)]
enum Spawner {
    Global,
    Executor(Arc<Executor<'static>>),
    #[cfg(feature = "async-std")]
    AsyncStd,
}

impl Smol {
    /// smol's global executor, which has one thread unless `SMOL_THREADS` is set.
    pub fn global() -> Self {
        Self(Spawner::Global)
    }

    /// async-std's executor.
    #[cfg(feature = "async-std")]
    pub fn async_std() -> Self {
        Self(Spawner::AsyncStd)
    }
}

/// Uses an executor that the caller runs, on any number of threads.
impl From<Arc<Executor<'static>>> for Smol {
    fn from(executor: Arc<Executor<'static>>) -> Self {
        Self(Spawner::Executor(executor))
    }
}

impl Runtime for Smol {
    fn spawn(&self, task: BoxFuture<()>) {
        match &self.0 {
            Spawner::Global => smol::spawn(task).detach(),
            Spawner::Executor(executor) => executor.spawn(task).detach(),
            #[cfg(feature = "async-std")]
            Spawner::AsyncStd => drop(async_std::task::spawn(task)),
        }
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        smol::unblock(job).detach();
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Box::pin(async move {
            Timer::at(deadline).await;
        })
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        net::listen(address)
    }

    #[cfg(unix)]
    fn listen_unix(
        &self,
        listener: std::os::unix::net::UnixListener,
    ) -> io::Result<Box<dyn runtime::LocalListener>> {
        Ok(Box::new(net::SmolListener(smol::Async::new(listener)?)))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        Box::pin(net::connect(address))
    }
}
