//! The monitoring listener: the Go server's JSON pages, `/metrics` and the dashboard.

mod dashboard;
mod http;
mod metrics;
mod pages;
mod password;
mod target;

use std::net::SocketAddr;
use std::sync::Arc;

use async_lock::Semaphore;
use nats_core::config::Options;

use self::http::{HttpConnection, Response, ResponseMode};
use self::pages::Page;
use crate::runtime::{Listener, Socket};
use crate::shared::Shared;
use crate::{Runtime, StartError, accept};

/// Together with the limit on request size, this bounds the memory that unauthenticated clients can
/// use.
const MAX_CONNECTIONS: usize = 512;

/// The maximum number of list reports that are being built or written at once.
const MAX_LISTINGS: usize = 4;

/// The monitoring listener, bound but not yet accepting.
pub(crate) struct Monitor {
    listener: Box<dyn Listener>,
    address: SocketAddr,
    is_secure: bool,
}

impl Monitor {
    /// Binds the monitoring port, if one is configured, and stores the bound port in `options`.
    pub(crate) fn bind(
        runtime: &dyn Runtime,
        options: &mut Options,
    ) -> Result<Option<Self>, StartError> {
        let monitoring = &mut options.monitoring;
        let is_secure = monitoring.https_port.is_some();
        let Some(port) = monitoring.http_port.as_mut().or(monitoring.https_port.as_mut()) else {
            return Ok(None);
        };
        let host = monitoring.host.as_ref().unwrap_or(&options.host);
        let (address, listener) = accept::bind(runtime, host, port)?;
        Ok(Some(Self { listener, address, is_secure }))
    }

    /// Serves requests until shutdown, also in lame duck mode.
    pub(crate) fn serve(self, shared: &Arc<Shared>) -> SocketAddr {
        let Self { listener, address, is_secure } = self;
        let scheme = if is_secure { "https" } else { "http" };
        log::info!(target: &shared.log_target, "Starting {scheme} monitor on {address}");
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let listings = Arc::new(Semaphore::new(MAX_LISTINGS));
        let accepting = accept::accept_loop(
            shared.clone(),
            move |cx| listener.poll_accept(cx),
            move |shared, (socket, _)| {
                let Some(permit) = permits.try_acquire_arc() else {
                    return;
                };
                let (thread, tasks) = (socket.thread(), shared.tasks.clone());
                let connection =
                    serve_connection(shared.clone(), socket, is_secure, listings.clone());
                shared.spawn_on(thread, async move {
                    futures_lite::future::or(tasks.stopping(), connection).await;
                    drop(permit);
                });
            },
        );
        shared.spawn_until_shutdown(accepting);
        address
    }
}

async fn serve_connection(
    shared: Arc<Shared>,
    mut socket: Box<dyn Socket>,
    is_secure: bool,
    listings: Arc<Semaphore>,
) {
    if is_secure {
        socket = match crate::transport::accept_https(&shared, socket).await {
            Ok(socket) => socket,
            Err(error) => {
                return log::debug!(target: &shared.log_target, "monitoring: TLS handshake error: {error}");
            }
        };
    }
    let http_connection = HttpConnection::new(&shared, socket);
    while let Some(request) = http_connection.next_request().await {
        let is_reusable = match request {
            Ok(request) => {
                let page = Page::find(&shared, &request);
                let _permit = if page.is_listing() { Some(listings.acquire().await) } else { None };
                http_connection.respond(page.render(&shared).await, request.mode).await
            }
            Err(status) => {
                http_connection.respond(Response::from_status(status), ResponseMode::CLOSE).await
            }
        };
        if !is_reusable || !http_connection.wait_for_request().await {
            return http_connection.close().await;
        }
    }
}
