//! Binds listeners, and runs their accept loops.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use nats_core::config::Options;
use parking_lot::Mutex;

use crate::StartError;
use crate::runtime::{Listener, Runtime, Socket};
use crate::shared::Shared;

const MIN_RETRY_DELAY: Duration = Duration::from_millis(10);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);

/// The address and listener of a bound socket whose accept loop has not started.
pub(crate) type BoundListener = (SocketAddr, Box<dyn Listener>);

/// Closes a server's listeners without waiting for their tasks, so that the ports are free at once.
#[derive(Default)]
pub(crate) struct Listeners(Mutex<Vec<Box<dyn FnOnce() + Send>>>);

impl Listeners {
    /// Puts `listener` in a slot that [`close`](Self::close) empties.
    fn add<L: Send + 'static>(&self, listener: L) -> Arc<Mutex<Option<L>>> {
        let slot = Arc::new(Mutex::new(Some(listener)));
        let weak = Arc::downgrade(&slot);
        self.0.lock().push(Box::new(move || drop(weak.upgrade().map(|slot| slot.lock().take()))));
        slot
    }

    pub(crate) fn close(&self) {
        let closers = std::mem::take(&mut *self.0.lock());
        closers.into_iter().for_each(|close| close());
    }
}

/// Applies [`Options::loopback_only`] to the host of each listener.
pub(crate) fn restrict_to_loopback(options: &mut Options) {
    let Options { host, cluster, gateway, leafnodes, monitoring, websocket, .. } = options;
    let optional = monitoring.host.iter_mut().chain(websocket.iter_mut().map(|it| &mut it.host));
    for host in [host, &mut cluster.host, &mut gateway.host, &mut leafnodes.host]
        .into_iter()
        .chain(optional)
    {
        match without_brackets(host).parse() {
            Ok(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) => *host = Ipv4Addr::LOCALHOST.to_string(),
            Ok(IpAddr::V6(Ipv6Addr::UNSPECIFIED)) => *host = Ipv6Addr::LOCALHOST.to_string(),
            _ => {}
        }
    }
}

fn without_brackets(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches(']')
}

/// Listens on `host` and `port`, and sets `port` to the port that was bound.
pub(crate) fn bind(
    runtime: &dyn Runtime,
    host: &str,
    port: &mut u16,
) -> Result<BoundListener, StartError> {
    let (address, listener) = listen(runtime, host, *port)
        .and_then(|listener| Ok((listener.local_addr()?, listener)))
        .map_err(|source| StartError::Listen { address: format!("{host}:{port}"), source })?;
    *port = address.port();
    Ok((address, listener))
}

/// Like [`bind`], for a listener that is disabled if it has no port.
pub(crate) fn bind_if_set(
    runtime: &dyn Runtime,
    host: &str,
    port: Option<&mut u16>,
) -> Result<Option<BoundListener>, StartError> {
    port.map(|port| bind(runtime, host, port)).transpose()
}

/// Binds `host`, preferring IPv4 if it is a name with several addresses.
fn listen(runtime: &dyn Runtime, host: &str, port: u16) -> io::Result<Box<dyn Listener>> {
    let host = without_brackets(host);
    let addresses = match host.parse() {
        Ok(ip) => vec![SocketAddr::new(ip, port)],
        Err(_) => runtime.resolve(host, port)?,
    };
    let address =
        addresses.into_iter().min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable)?;
    // As in Go, `0.0.0.0` also accepts IPv6 if available, since many clients resolve `localhost` to
    // `::1`.
    let both = (address.ip() == Ipv4Addr::UNSPECIFIED)
        .then(|| runtime.listen((Ipv6Addr::UNSPECIFIED, port).into()));
    let inner = both.and_then(Result::ok).map_or_else(|| runtime.listen(address), Ok)?;
    Ok(Box::new(DualStack { inner, host: address.ip() }))
}

/// A listener that reports IPv4-mapped IPv6 addresses as IPv4 addresses.
struct DualStack {
    inner: Box<dyn Listener>,
    /// The configured address.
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

/// Spawns an accept loop that passes each connection to `serve`, until lame duck mode or shutdown.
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
    shared.spawn_until_lame_duck(accept_loop(shared.clone(), poll_accept, serve));
}

/// Passes each accepted connection to `serve`. Never returns.
pub(crate) fn accept_loop<T>(
    shared: Arc<Shared>,
    poll_accept: impl FnMut(&mut Context<'_>) -> Poll<io::Result<T>> + Send + 'static,
    serve: impl Fn(&Arc<Shared>, T),
) -> impl Future<Output = ()> {
    let slot = shared.listeners.add(poll_accept);
    // A closed listener needs no waker, since the shutdown cancels this task.
    let poll_open =
        move |cx: &mut Context<'_>| slot.lock().as_mut().map_or(Poll::Pending, |poll| poll(cx));
    accept_forever(shared, poll_open, serve)
}

async fn accept_forever<T>(
    shared: Arc<Shared>,
    mut poll_accept: impl FnMut(&mut Context<'_>) -> Poll<io::Result<T>>,
    serve: impl Fn(&Arc<Shared>, T),
) {
    shared.start_checks.passed().await;
    let mut retry = MIN_RETRY_DELAY;
    loop {
        match poll_fn(&mut poll_accept).await {
            Ok(accepted) => {
                retry = MIN_RETRY_DELAY;
                serve(&shared, accepted);
                futures_lite::future::yield_now().await;
            }
            Err(error) if is_connection_error(&error) => {}
            // Usually the process is out of file descriptors, which are freed as connections close.
            Err(error) => {
                log::error!(target: &shared.log_target, "Temporary Client Accept Error({error}), sleeping {retry:?}");
                shared.sleep(retry).await;
                retry = MAX_RETRY_DELAY.min(retry * 2);
            }
        }
    }
}

fn is_connection_error(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}
