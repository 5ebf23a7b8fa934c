//! Listening for connections.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use crate::StartError;
use crate::runtime::{Listener, Runtime, Socket};
use crate::shared::Shared;

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_secs(1);

/// Listens on `host` and `port`, and puts the number of the port that was picked in `port`.
pub(crate) fn bind(
    runtime: &dyn Runtime,
    host: &str,
    port: &mut u16,
) -> Result<(SocketAddr, Box<dyn Listener>), StartError> {
    let (address, listener) = listen(runtime, host, *port)
        .and_then(|listener| Ok((listener.local_addr()?, listener)))
        .map_err(|source| StartError::Listen { address: format!("{host}:{port}"), source })?;
    *port = address.port();
    Ok((address, listener))
}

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
    spawn_polling(
        shared,
        move |cx| listener.poll_accept(cx),
        move |shared, (socket, address)| serve(shared, socket, address),
    );
}

/// Like [`spawn`], for any kind of listener.
pub(crate) fn spawn_polling<T: Send + 'static>(
    shared: &Arc<Shared>,
    poll_accept: impl FnMut(&mut Context<'_>) -> Poll<io::Result<T>> + Send + 'static,
    serve: impl Fn(&Arc<Shared>, T) + Send + 'static,
) {
    shared.spawn_until_lame_duck(each(shared.clone(), poll_accept, serve));
}

/// Gives each connection to `serve`, for ever.
pub(crate) async fn each<T>(
    shared: Arc<Shared>,
    mut poll_accept: impl FnMut(&mut Context<'_>) -> Poll<io::Result<T>>,
    serve: impl Fn(&Arc<Shared>, T),
) {
    let mut retry = FIRST_RETRY;
    loop {
        match poll_fn(&mut poll_accept).await {
            Ok(accepted) => {
                retry = FIRST_RETRY;
                serve(&shared, accepted);
                futures_lite::future::yield_now().await;
            }
            Err(error) if is_the_clients_fault(&error) => {}
            // Most often the file descriptors have run out. They return as connections close.
            Err(error) => {
                log::error!(target: "natsd", "Temporary Client Accept Error({error}), sleeping {retry:?}");
                shared.sleep(retry).await;
                retry = LAST_RETRY.min(retry * 2);
            }
        }
    }
}

fn is_the_clients_fault(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}
