//! The subset of HTTP/1.1 that read-only pages need, with a limit on every size and wait.

use std::borrow::Cow;
use std::time::Duration;

use super::target::Target;
use crate::connection::linger;
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::peekable::{PeekableSocket, write_all};

/// The maximum size of the request line and headers. Browsers send all cookies of the host,
/// regardless of the port.
const MAX_HEAD: usize = 32 << 10;
const MAX_HEADERS: usize = 100;

/// The timeout for receiving the head of a request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long an idle connection is kept open between requests.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// The timeout for writing a whole response.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) const TEXT: &str = "text/plain; charset=utf-8";

pub(super) struct Request {
    pub(super) target: Target,
    pub(super) authorization: Option<Vec<u8>>,
    pub(super) mode: ResponseMode,
}

/// Whether a response includes its body, and whether the connection stays open after it.
#[derive(Clone, Copy)]
pub(super) struct ResponseMode {
    with_body: bool,
    keep_alive: bool,
}

impl ResponseMode {
    pub(super) const CLOSE: Self = Self { with_body: true, keep_alive: false };
}

impl Request {
    /// Returns the request at the start of `input` and the length of its head, or `None` if the
    /// head is incomplete. An error is the HTTP status to respond with.
    fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, u16> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let len = match head.parse(&input[..input.len().min(MAX_HEAD)]) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) if input.len() < MAX_HEAD => return Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                return Err(431);
            }
            Err(_) => return Err(400),
        };
        let values = |name: &'static str| {
            let named = head.headers.iter().filter(|field| field.name.eq_ignore_ascii_case(name));
            named.map(|field| field.value).collect::<Vec<_>>()
        };
        // Request bodies are never read, so the next request could not be found after one.
        let has_body = !values("transfer-encoding").is_empty()
            || values("content-length").iter().any(|length| *length != b"0");
        let asks_to_close = values("connection")
            .iter()
            .flat_map(|options| options.split(|&byte| byte == b','))
            .any(|option| option.trim_ascii().eq_ignore_ascii_case(b"close"));
        let request = Self {
            target: Target::parse(head.path.unwrap_or_default()),
            authorization: values("authorization").first().map(|value| value.to_vec()),
            mode: ResponseMode {
                with_body: head.method != Some("HEAD"),
                keep_alive: head.version == Some(1) && !has_body && !asks_to_close,
            },
        };
        Ok(Some((request, len)))
    }
}

pub(super) struct Response {
    status: u16,
    headers: Vec<(&'static str, &'static str)>,
    body: Cow<'static, [u8]>,
}

impl Response {
    pub(super) fn new(
        status: u16,
        content_type: &'static str,
        body: impl Into<Cow<'static, [u8]>>,
    ) -> Self {
        Self { status, headers: vec![("Content-Type", content_type)], body: body.into() }
            .with_header("X-Content-Type-Options", "nosniff")
            .with_header("Cache-Control", "no-store")
    }

    /// A response whose body is only the status code and reason phrase.
    pub(super) fn from_status(status: u16) -> Self {
        Self::new(status, TEXT, format!("{status} {}\n", reason(status)).into_bytes())
    }

    pub(super) fn with_header(mut self, name: &'static str, value: &'static str) -> Self {
        self.headers.push((name, value));
        self
    }

    fn encode(self, mode: ResponseMode) -> Vec<u8> {
        let mut head = format!("HTTP/1.1 {} {}\r\n", self.status, reason(self.status));
        let length = self.body.len().to_string();
        let closing = (!mode.keep_alive).then_some(("Connection", "close"));
        let framing_headers = [("Content-Length", length.as_str())].into_iter().chain(closing);
        for (name, value) in self.headers.iter().copied().chain(framing_headers) {
            head.extend([name, ": ", value, "\r\n"]);
        }
        [head.as_bytes(), b"\r\n", if mode.with_body { &self.body } else { b"" }].concat()
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        200 => "OK",
        400 => "Bad Request",
        401 => "Unauthorized",
        404 => "Not Found",
        408 => "Request Timeout",
        431 => "Request Header Fields Too Large",
        503 => "Service Unavailable",
        _ => "Internal Server Error",
    }
}

/// One HTTP connection to the monitoring port.
pub(super) struct HttpConnection<'a> {
    shared: &'a Shared,
    peekable: PeekableSocket,
}

impl<'a> HttpConnection<'a> {
    pub(super) fn new(shared: &'a Shared, socket: Box<dyn Socket>) -> Self {
        Self { shared, peekable: PeekableSocket::new(socket) }
    }

    /// The next request, or the HTTP status to reject it with. `None` if the client has
    /// disconnected.
    pub(super) async fn next_request(&self) -> Option<Result<Request, u16>> {
        let head = self.peekable.peek(|input| Request::parse(input).transpose());
        let Some(head) = self.shared.timeout(HEAD_TIMEOUT, head).await else {
            return Some(Err(408));
        };
        match head.ok()? {
            Ok((request, len)) => self.peekable.skip(len).await.ok().map(|()| Ok(request)),
            Err(status) => Some(Err(status)),
        }
    }

    /// Sends `response`, and returns whether the connection can be reused.
    pub(super) async fn respond(&self, response: Response, mode: ResponseMode) -> bool {
        let bytes = response.encode(mode);
        let written = self.shared.timeout(WRITE_TIMEOUT, write_all(&self.peekable, &bytes)).await;
        matches!(written, Some(Ok(()))) && mode.keep_alive
    }

    /// Waits for the first byte of another request. Returns false on a timeout or disconnect.
    pub(super) async fn wait_for_request(&self) -> bool {
        // Yield, so that a client that keeps pipelining requests cannot hog the thread.
        futures_lite::future::yield_now().await;
        matches!(self.shared.timeout(IDLE_TIMEOUT, self.peekable.first_byte()).await, Some(Ok(_)))
    }

    /// Closes the connection. Discards pending input first, because unread input causes a TCP reset
    /// that can destroy the response.
    pub(super) async fn close(self) {
        self.peekable.shutdown_write();
        linger(self.shared, &self.peekable).await;
    }
}
