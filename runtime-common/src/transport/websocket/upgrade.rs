//! The server side of the WebSocket upgrade: the HTTP request and its response.

use std::fmt::Write;

use data_encoding::BASE64;
use httparse::{EMPTY_HEADER, Status};
use nats_core::config::WebSocket;
use nats_core::parts::{Cookies, Transport, TransportKind, check_origin};

use super::{Framing, LEAF_PATH, extension};

/// The maximum size of an HTTP head. Browsers send all of a site's cookies, so this leaves room for
/// several JWTs.
pub(super) const MAX_HEAD: usize = 32 << 10;
pub(super) const MAX_HEADERS: usize = 128;

/// The GUID that RFC 6455 appends to the client's key before hashing.
const KEY_SUFFIX: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

const BAD_REQUEST: &str = "400 Bad Request";
const TOO_LARGE: &str = "431 Request Header Fields Too Large";

/// An accepted upgrade request.
pub(super) struct Upgrade {
    pub(super) request_len: usize,
    pub(super) response: String,
    pub(super) framing: Framing,
    pub(super) transport: Transport,
    pub(super) is_leaf: bool,
}

/// The HTTP status and the cause of a rejected upgrade request.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct UpgradeError {
    status: &'static str,
    cause: String,
}

impl UpgradeError {
    fn new(status: &'static str, cause: impl ToString) -> Self {
        Self { status, cause: cause.to_string() }
    }

    pub(super) fn response(&self) -> String {
        let text = &self.status["400 ".len()..];
        format!(
            "HTTP/1.1 {}\r\nContent-Type: text/plain; charset=utf-8\r\n\
             Sec-Websocket-Version: 13\r\nX-Content-Type-Options: nosniff\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n{text}\n",
            self.status,
            text.len() + 1,
        )
    }
}

/// Accepts or rejects the request at the start of `input`. Returns `None` if the request is
/// incomplete.
pub(super) fn handle_request(
    input: &[u8],
    options: &WebSocket,
    max_inflated: usize,
    accepts_leaf_nodes: bool,
) -> Option<Result<Upgrade, UpgradeError>> {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    Some(match request.parse(&input[..input.len().min(MAX_HEAD)]) {
        Ok(Status::Partial) if input.len() < MAX_HEAD => return None,
        Ok(Status::Complete(len)) => {
            Request { head: request, len }.accept(options, max_inflated, accepts_leaf_nodes)
        }
        Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Err(UpgradeError::new(TOO_LARGE, "request too large"))
        }
        Err(error) => Err(UpgradeError::new(BAD_REQUEST, error)),
    })
}

struct Request<'a> {
    head: httparse::Request<'a, 'a>,
    len: usize,
}

impl Request<'_> {
    fn accept(
        &self,
        options: &WebSocket,
        max_inflated: usize,
        accepts_leaf_nodes: bool,
    ) -> Result<Upgrade, UpgradeError> {
        self.check_target(accepts_leaf_nodes)?;
        let is_leaf = self.path().ends_with(LEAF_PATH);
        let key = self.key().map_err(|cause| UpgradeError::new(BAD_REQUEST, cause))?;
        self.check_origin(options).map_err(|cause| {
            UpgradeError::new("403 Forbidden", format!("origin not allowed: {cause}"))
        })?;
        let mut offers =
            self.items("Sec-WebSocket-Extensions", ',').filter(|_| options.compression);
        let deflate = offers.find_map(extension::accept);
        let framing = Framing {
            input_is_masked: self.header("Nats-No-Masking") != Some("true"),
            masks_output: false,
            compression: deflate.is_some(),
            // A leaf node compresses all its pending output as one message, so no limit applies.
            max_inflated: if is_leaf { usize::MAX } else { max_inflated },
        };
        let mut transport = Transport::from(TransportKind::WebSocket);
        transport.cookies = self.cookies(options);
        transport.forwarded_for = self.header("X-Forwarded-For").and_then(|ip| ip.parse().ok());
        let response = response(key, framing, deflate.as_deref(), options);
        Ok(Upgrade { request_len: self.len, response, framing, transport, is_leaf })
    }

    fn path(&self) -> &str {
        self.head.path.and_then(|target| target.split('?').next()).unwrap_or_default()
    }

    fn check_target(&self, accepts_leaf_nodes: bool) -> Result<(), UpgradeError> {
        if self.path().ends_with("/mqtt")
            || (self.path().ends_with(LEAF_PATH) && !accepts_leaf_nodes)
        {
            Err(UpgradeError::new("404 Not Found", "only NATS clients are served"))
        } else if self.head.method != Some("GET") {
            Err(UpgradeError::new("405 Method Not Allowed", "request method must be GET"))
        } else {
            Ok(())
        }
    }

    /// Validates the WebSocket headers, and returns `Sec-WebSocket-Key`.
    fn key(&self) -> Result<&str, &'static str> {
        let has = |name, token| self.items(name, ',').any(|item| item.eq_ignore_ascii_case(token));
        let require = |condition: bool, cause| condition.then_some(()).ok_or(cause);
        require(self.header("Host").is_some(), "'Host' missing in request")?;
        require(has("Upgrade", "websocket"), "invalid value for header 'Upgrade'")?;
        require(has("Connection", "Upgrade"), "invalid value for header 'Connection'")?;
        let key = self.header("Sec-WebSocket-Key").ok_or("key missing")?;
        let is_nonce = BASE64.decode(key.as_bytes()).is_ok_and(|nonce| nonce.len() == 16);
        require(is_nonce, "invalid websocket key")?;
        require(has("Sec-WebSocket-Version", "13"), "invalid version")?;
        Ok(key)
    }

    /// Checks the origin headers, if any. Only browsers send them, and only browsers are exposed to
    /// cross-site requests.
    fn check_origin(&self, options: &WebSocket) -> Result<(), &'static str> {
        let host = self.header("Host").unwrap_or_default();
        let mut origins = self.values("Origin").chain(self.values("Sec-WebSocket-Origin"));
        origins.try_for_each(|origin| check_origin(options, &String::from_utf8_lossy(origin), host))
    }

    fn cookies(&self, options: &WebSocket) -> Cookies {
        let cookie = |name: &Option<String>| {
            let mut pairs = self.items("Cookie", ';').filter_map(|pair| pair.split_once('='));
            pairs
                .find(|(key, _)| Some(*key) == name.as_deref())
                .map(|(_, value)| value.trim_matches('"'))
        };
        Cookies {
            jwt: cookie(&options.jwt_cookie).map(Into::into),
            user: cookie(&options.user_cookie).map(Into::into),
            password: cookie(&options.pass_cookie).map(Into::into),
            token: cookie(&options.token_cookie).map(Into::into),
        }
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let named =
            self.head.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value).filter(|value| !value.is_empty())
    }

    fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.values(name).next()?).ok()
    }

    /// The items of a list-valued header, across all its occurrences.
    fn items(&self, name: &str, separator: char) -> impl Iterator<Item = &str> {
        let items = self
            .values(name)
            .flat_map(move |list| list.split(move |byte| char::from(*byte) == separator));
        items.filter_map(|item| str::from_utf8(item.trim_ascii()).ok())
    }
}

/// The `Sec-WebSocket-Accept` value for the client's `key`.
pub(super) fn accept_key(key: &str) -> String {
    BASE64.encode(&sha1_smol::Sha1::from([key, KEY_SUFFIX].concat()).digest().bytes())
}

fn response(key: &str, framing: Framing, deflate: Option<&str>, options: &WebSocket) -> String {
    let accept = accept_key(key);
    let headers = [
        Some(("Upgrade", "websocket")),
        Some(("Connection", "Upgrade")),
        Some(("Sec-WebSocket-Accept", &*accept)),
        deflate.map(|value| ("Sec-WebSocket-Extensions", value)),
        (!framing.input_is_masked).then_some(("Nats-No-Masking", "true")),
    ];
    let configured = options.headers.iter().map(|(name, value)| (&**name, &**value));
    let mut response = String::from("HTTP/1.1 101 Switching Protocols\r\n");
    for (name, value) in headers.into_iter().flatten().chain(configured) {
        write!(response, "{name}: {value}\r\n").expect("writing to a String cannot fail");
    }
    response + "\r\n"
}
