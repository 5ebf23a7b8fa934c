//! Listening for connections.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use crate::StartError;
use crate::runtime::{Listener, Runtime, Socket};
use crate::shared::Shared;

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_secs(1);

/// A listener that is not yet accepting, and its address.
pub(crate) type Bound = (SocketAddr, Box<dyn Listener>);

/// Listens on `host` and `port`, and puts the number of the port that was picked in `port`.
pub(crate) fn bind(runtime: &dyn Runtime, host: &str, port: &mut u16) -> Result<Bound, StartError> {
    let (address, listener) = listen(runtime, host, *port)
        .and_then(|listener| Ok((listener.local_addr()?, listener)))
        .map_err(|source| StartError::Listen { address: format!("{host}:{port}"), source })?;
    *port = address.port();
    Ok((address, listener))
}

/// The same for a listener that is off unless it has a port.
pub(crate) fn bind_if_set(
    runtime: &dyn Runtime,
    host: &str,
    port: Option<&mut u16>,
) -> Result<Option<Bound>, StartError> {
    port.map(|port| bind(runtime, host, port)).transpose()
}

/// Binds `host`, preferring IPv4 if it is a name with several addresses.
fn listen(runtime: &dyn Runtime, host: &str, port: u16) -> io::Result<Box<dyn Listener>> {
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let address = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(ErrorKind::AddrNotAvailable)?;
    // As in Go, `0.0.0.0` takes IPv6 too where there is any: to many clients `localhost` is `::1`.
    let both = (address.ip() == Ipv4Addr::UNSPECIFIED)
        .then(|| runtime.listen((Ipv6Addr::UNSPECIFIED, port).into()));
    let inner = both.and_then(Result::ok).map_or_else(|| runtime.listen(address), Ok)?;
    Ok(Box::new(DualStack { inner, host: address.ip() }))
}

/// Hides that IPv4 may arrive on an IPv6 socket.
struct DualStack {
    inner: Box<dyn Listener>,
    /// The address that was asked for.
    host: IpAddr,
}

impl Listener for DualStack {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>> {
        self.inner.poll_accept(cx).map_ok(|(socket, mut address)| {
            address.set_ip(address.ip().to_canonical());
            (socket, address)
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        let mut address = self.inner.local_addr()?;
        if address.ip().is_unspecified() {
            address.set_ip(self.host);
        }
        Ok(address)
    }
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
