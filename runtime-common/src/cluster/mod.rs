//! Dials other servers. The core schedules the dials, and this module resolves the
//! host and connects.

pub(crate) mod clustered;
mod http_proxy;
pub(crate) mod leaf;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use nats_core::parts::steps::ClusterSteps;
use nats_core::parts::{Dial, LinkKind};

use crate::internal::InternalHandle;
use crate::runtime::Socket;
use crate::shared::Shared;

/// A connected socket, and its remote address.
pub(crate) type Connected = (Box<dyn Socket>, SocketAddr);

/// Starts the task that dials, which runs until shutdown.
pub(crate) fn start(shared: &Arc<Shared>) {
    let local_addresses = shared.runtime.local_addresses();
    let cluster = shared.drive(|driver| ClusterSteps::start(local_addresses, driver));
    let internal = InternalHandle::new(shared, cluster.id());
    shared.spawn_until_shutdown(run(shared.clone(), cluster, internal));
}

async fn run(shared: Arc<Shared>, mut cluster: ClusterSteps, internal: InternalHandle) {
    loop {
        for dial in shared.drive(|driver| cluster.step(driver)) {
            shared.spawn_until_shutdown(run_dial(shared.clone(), dial));
        }
        shared.readiness_changed.notify(usize::MAX);
        internal.wait(cluster.poll_timeout()).await;
    }
}

async fn run_dial(shared: Arc<Shared>, dial: Dial) {
    let proxy = shared.state.read().server.leaf_remote(&dial).and_then(|it| it.proxy.clone());
    let connected = match proxy {
        Some(proxy) => http_proxy::connect(&shared, &dial, &proxy).await,
        None => connect(&shared, &dial).await,
    };
    match (connected, dial.kind) {
        (Ok(connected), LinkKind::Route | LinkKind::Gateway) => {
            clustered::serve(&shared, connected, dial.kind, Some(&dial))
        }
        (Ok(connected), LinkKind::Leaf) => leaf::serve_dialled(&shared, connected, &dial),
        (Err(error), _) => shared.write(|state, out, now| {
            state.server.handle_dial_failure(&dial, &error, out, now);
        }),
    }
}

/// Tries each address of the host. If all fail, returns the last error.
async fn connect(shared: &Arc<Shared>, dial: &Dial) -> io::Result<Connected> {
    let (host, port) = (dial.url.host.clone(), dial.url.port);
    let addresses = match dial.url.ip() {
        Some(ip) => vec![SocketAddr::new(ip, port)],
        None => {
            let job_shared = shared.clone();
            shared.blocking(move || job_shared.runtime.resolve(&host, port)).await?
        }
    };
    let mut last_error = io::Error::other("no address but this server's own");
    for address in dial.order_addresses(addresses) {
        match shared.timeout(dial.timeout, shared.runtime.connect(address)).await {
            Some(Ok(socket)) => return Ok((socket, address)),
            Some(Err(error)) => last_error = error,
            None => last_error = ErrorKind::TimedOut.into(),
        }
    }
    Err(last_error)
}
