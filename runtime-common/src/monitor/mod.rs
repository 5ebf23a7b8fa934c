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

/// With the limit on a request's size, this bounds what strangers can make the server hold.
const MAX_CONNECTIONS: usize = 512;

/// How many long lists may be in the making or on their way at one time.
const MAX_LISTINGS: usize = 4;

/// A listener that is bound, and not yet served.
pub(crate) struct Monitor {
    listener: Box<dyn Listener>,
    address: SocketAddr,
    is_secure: bool,
}

impl Monitor {
    /// Binds the port that `options` name, if any, and notes in them which it got.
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

    /// Answers requests until the server shuts down, through lame duck mode too.
    pub(crate) fn serve(self, shared: &Arc<Shared>) -> SocketAddr {
        let Self { listener, address, is_secure } = self;
        let scheme = if is_secure { "https" } else { "http" };
        log::info!(target: "natsd", "Starting {scheme} monitor on {address}");
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let listings = Arc::new(Semaphore::new(MAX_LISTINGS));
        let accepting = accept::each(
            shared.clone(),
            move |cx| listener.poll_accept(cx),
            move |shared, (socket, _)| {
                let Some(place) = places.try_acquire_arc() else {
                    return;
                };
                let conversation = converse(shared.clone(), socket, is_secure, listings.clone());
                shared.spawn_until_shutdown(async move {
                    conversation.await;
                    drop(place);
                });
            },
        );
        shared.spawn_until_shutdown(accepting);
        address
    }
}

async fn converse(
    shared: Arc<Shared>,
    mut socket: Box<dyn Socket>,
    is_secure: bool,
    listings: Arc<Semaphore>,
) {
    if is_secure {
        socket = match crate::transport::accept_https(&shared, socket).await {
            Ok(socket) => socket,
            Err(error) => {
                return log::debug!(target: "natsd", "monitoring: TLS handshake error: {error}");
            }
        };
    }
    let http_connection = HttpConnection::new(&shared, socket);
    while let Some(request) = http_connection.next_request().await {
        let is_reusable = match request {
            Ok(request) => {
                let page = Page::find(&shared, &request);
                let _turn = if page.is_listing() { Some(listings.acquire().await) } else { None };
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
