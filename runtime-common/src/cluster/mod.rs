//! Links to other servers: the core says whom to dial and when, and this looks up and connects.

pub(crate) mod leaf;
pub(crate) mod route;

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use nats_core::parts::{Dial, LinkKind};

use crate::internal::InternalHandle;
use crate::runtime::Socket;
use crate::shared::Shared;

/// A connection, and the address at its other end.
pub(crate) type Connected = (Box<dyn Socket>, SocketAddr);

/// Starts to dial, for as long as the server runs.
pub(crate) fn start(shared: &Arc<Shared>) {
    let mailbox = InternalHandle::open(shared);
    let local = shared.runtime.local_addresses();
    shared.write(|state, out, now| state.server.start_cluster(mailbox.id(), local, out, now));
    shared.spawn_until_shutdown(run(shared.clone(), mailbox));
}

async fn run(shared: Arc<Shared>, mailbox: InternalHandle) {
    loop {
        // The cluster subscribes to nothing, so its queue holds only signals and account changes.
        mailbox.receive(|_| {});
        let actions = shared.write(|state, out, now| state.server.step_cluster(out, now));
        for dial in actions.dials {
            shared.spawn_until_shutdown(carry_out(shared.clone(), dial));
        }
        mailbox.wait(actions.due).await;
    }
}

async fn carry_out(shared: Arc<Shared>, dial: Dial) {
    match (connect(&shared, &dial).await, dial.kind) {
        (Ok(connected), LinkKind::Route) => route::serve(&shared, connected, Some(&dial)),
        (Ok(connected), LinkKind::Leaf) => leaf::serve_dialled(&shared, connected, &dial),
        (Err(error), _) => shared.write(|state, out, now| {
            state.server.handle_dial_failure(&dial, &error, out, now);
        }),
    }
}

/// Tries each address of the host, and fails as the last one did.
async fn connect(shared: &Shared, dial: &Dial) -> io::Result<Connected> {
    let (host, port) = (dial.url.host.clone(), dial.url.port);
    let addresses = match dial.url.ip() {
        Some(ip) => vec![SocketAddr::new(ip, port)],
        None => shared.blocking(move || (host, port).to_socket_addrs()).await?.collect(),
    };
    let mut failure = io::Error::other("no address but this server's own");
    for address in dial.order_addresses(addresses) {
        match shared.within(dial.timeout, shared.runtime.connect(address)).await {
            Some(Ok(socket)) => return Ok((socket, address)),
            Some(Err(error)) => failure = error,
            None => failure = ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}
