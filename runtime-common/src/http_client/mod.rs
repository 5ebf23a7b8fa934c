//! A small HTTP/1.1 client, for the services that a config or a certificate names. Each request
//! has a connection of its own, and limits on its time and size.

pub(crate) mod response;
mod url;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_lock::Semaphore;
use nats_core::config::Tls;

pub(crate) use self::response::Response;
use self::url::Url;
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::peekable::{PeekableSocket, write_all};
use crate::transport::{connect_https, with_timeout};

/// The most requests in a chain of redirects, as in Go.
const MAX_REQUESTS: usize = 10;

/// The most name lookups that run at once.
const MAX_LOOKUPS: usize = 32;

/// Limits the name lookups of a server's requests. A lookup keeps its thread after its request has
/// timed out, so while DNS does not answer, logins could take all threads from the store's jobs.
pub(crate) struct Lookups(Arc<Semaphore>);

impl Default for Lookups {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_LOOKUPS)))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    /// An `http` or `https` URL. A user and password in it are sent as basic authentication.
    pub(crate) url: &'a str,
    /// The content type and the body of a POST. `None` for a GET.
    pub(crate) post: Option<(&'static str, &'a [u8])>,
    /// The settings for `https`. Without them, the system's roots are trusted.
    pub(crate) tls: Option<&'a Tls>,
    /// The limit for the whole exchange, from the name lookup to the end of the last redirect.
    pub(crate) timeout: Duration,
    /// The largest response body, in bytes.
    pub(crate) max_body: usize,
}

/// Sends `request`, follows redirects, and returns the last response, whatever its status. An error
/// never quotes a URL's password.
pub(crate) async fn send(shared: &Arc<Shared>, request: Request<'_>) -> io::Result<Response> {
    // Boxed, because each future that wraps this large one would hold it more than once.
    with_timeout(shared, request.timeout, Box::pin(follow_redirects(shared, request))).await
}

async fn follow_redirects(shared: &Arc<Shared>, mut request: Request<'_>) -> io::Result<Response> {
    let mut url = Url::parse(request.url).map_err(io::Error::other)?;
    for _ in 0..MAX_REQUESTS {
        let socket = PeekableSocket::new(connect(shared, &url, &request).await?);
        write_all(&socket, &encode(&url, &request)).await?;
        let head = response::read_head(&socket).await?;
        let Some(location) = head.redirect() else {
            return head.read_body(&socket, request.max_body).await;
        };
        url = url.join(location).map_err(io::Error::other)?;
        request.post.take_if(|_| !matches!(head.status, 307 | 308));
    }
    Err(io::Error::other(format!("stopped after {MAX_REQUESTS} redirects")))
}

async fn connect(
    shared: &Arc<Shared>,
    url: &Url,
    request: &Request<'_>,
) -> io::Result<Box<dyn Socket>> {
    if url.is_secure() && !cfg!(feature = "tls") {
        return Err(io::Error::other("https needs the feature `tls`, which this build lacks"));
    }
    let socket = connect_tcp(shared, url, request.timeout).await?;
    if !url.is_secure() {
        return Ok(socket);
    }
    connect_https(shared, socket, request.tls.cloned().unwrap_or_default(), url.host()).await
}

/// Tries each address of the host, for an equal share of `limit`. If all fail, returns the last
/// error.
async fn connect_tcp(
    shared: &Arc<Shared>,
    url: &Url,
    limit: Duration,
) -> io::Result<Box<dyn Socket>> {
    let (host, port) = (url.host().to_owned(), url.port());
    let addresses = match host.parse() {
        Ok(ip) => vec![SocketAddr::new(ip, port)],
        Err(_) => {
            let (permit, job_shared) = (shared.http_lookups.0.acquire_arc().await, shared.clone());
            let look_up = move || {
                let _permit = permit;
                job_shared.runtime.resolve(&host, port)
            };
            shared.blocking(look_up).await?
        }
    };
    let limit = limit / addresses.len().clamp(1, 4) as u32;
    let mut last_error = ErrorKind::AddrNotAvailable.into();
    for address in addresses {
        match with_timeout(shared, limit, shared.runtime.connect(address)).await {
            Ok(socket) => return Ok(socket),
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

fn encode(url: &Url, request: &Request<'_>) -> Vec<u8> {
    let method = if request.post.is_some() { "POST" } else { "GET" };
    let mut head = format!(
        "{method} {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: natsd\r\nConnection: close\r\n",
        url.target(),
        url.host_header(),
    );
    if let Some(credentials) = url.basic_credentials() {
        head += &format!("Authorization: Basic {credentials}\r\n");
    }
    if let Some((content_type, body)) = request.post {
        head += &format!("Content-Type: {content_type}\r\nContent-Length: {}\r\n", body.len());
    }
    [head.as_bytes(), b"\r\n", request.post.map_or(&[], |(_, body)| body)].concat()
}
