//! Listening for connections.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use crate::runtime::{Listener, Runtime, Socket};
use crate::shared::Shared;

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_secs(1);

/// Binds `host`, preferring IPv4 if it is a name with several addresses.
pub(crate) fn listen(
    runtime: &dyn Runtime,
    host: &str,
    port: u16,
) -> io::Result<Box<dyn Listener>> {
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let address = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    runtime.listen(address.ok_or(ErrorKind::AddrNotAvailable)?)
}

/// Gives each connection to `serve`, until the server stops.
pub(crate) fn spawn(
    shared: &Arc<Shared>,
    listener: Box<dyn Listener>,
    serve: impl Fn(&Arc<Shared>, Box<dyn Socket>, SocketAddr) + Send + 'static,
) {
    let task_shared = shared.clone();
    shared.spawn_until_lame_duck(async move {
        let mut retry = FIRST_RETRY;
        loop {
            match poll_fn(|cx| listener.poll_accept(cx)).await {
                Ok((socket, address)) => {
                    retry = FIRST_RETRY;
                    serve(&task_shared, socket, address);
                    futures_lite::future::yield_now().await;
                }
                Err(error) if is_the_clients_fault(&error) => {}
                // Most often the file descriptors have run out. They return as connections close.
                Err(error) => {
                    log::error!(target: "natsd", "Temporary Client Accept Error({error}), sleeping {retry:?}");
                    task_shared.sleep(retry).await;
                    retry = LAST_RETRY.min(retry * 2);
                }
            }
        }
    });
}

fn is_the_clients_fault(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}
