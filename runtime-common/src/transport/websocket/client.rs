//! The client side of the WebSocket upgrade, for outgoing leaf node connections.

use std::io;
use std::sync::Arc;

use data_encoding::BASE64;
use httparse::{EMPTY_HEADER, Status};

use super::Framing;
use super::extension::{DEFLATE, is_valid_response};
use super::s2::S2Socket;
use super::socket::FramedSocket;
use super::upgrade::{MAX_HEAD, MAX_HEADERS, accept_key};
use crate::runtime::Socket;
use crate::transport::peekable::{PeekableSocket, write_all};
use crate::transport::s2_switch::S2Switch;

/// The parameters of an upgrade request.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) host: &'a str,
    pub(crate) path: &'a str,
    pub(crate) compression: bool,
    /// Whether to request permission to send unmasked frames.
    pub(crate) no_masking: bool,
    /// The maximum inflated size of one compressed message.
    pub(crate) max_inflated: usize,
}

/// Upgrades the connection on `socket`. Also returns whether its messages are compressed. The
/// caller applies the timeout.
pub(crate) async fn connect(
    socket: Box<dyn Socket>,
    request: Request<'_>,
    s2: Arc<S2Switch>,
) -> io::Result<(Box<dyn Socket>, bool)> {
    let Request { host, path, compression, no_masking, .. } = request;
    let key = BASE64.encode(&super::random::<16>()?);
    let offer = if compression {
        format!("Sec-WebSocket-Extensions: {DEFLATE}\r\n")
    } else {
        String::new()
    };
    let unmasked = if no_masking { "Nats-No-Masking: true\r\n" } else { "" };
    let head = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Key: {key}\r\nSec-WebSocket-Version: 13\r\n{offer}{unmasked}\r\n"
    );
    let peekable = PeekableSocket::new(socket);
    write_all(&peekable, head.as_bytes()).await?;
    let response = peekable.peek(|input| read_response(input, &key, request).transpose()).await?;
    let (len, framing) = response.map_err(io::Error::other)?;
    peekable.skip(len).await?;
    let inner = Box::new(S2Socket::new(Box::new(peekable), s2));
    Ok((Box::new(FramedSocket::new(inner, framing)), framing.compression))
}

/// Returns the response's length and the negotiated framing, or `None` if the response is
/// incomplete.
fn read_response(
    input: &[u8],
    key: &str,
    request: Request<'_>,
) -> Result<Option<(usize, Framing)>, String> {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut response = httparse::Response::new(&mut headers);
    let len = match response.parse(input).map_err(|error| error.to_string())? {
        Status::Complete(len) => len,
        Status::Partial if input.len() < MAX_HEAD => return Ok(None),
        Status::Partial => return Err("the response is too large".into()),
    };
    let header = |name: &str| {
        let found = response.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
        found.map(|header| String::from_utf8_lossy(header.value))
    };
    let extension = header("Sec-WebSocket-Extensions");
    let was_offered = |agreed: &str| request.compression && is_valid_response(agreed);
    if let Some(status) = response.code.filter(|status| *status != 101) {
        Err(format!("the upgrade was answered with status {status}"))
    } else if header("Sec-WebSocket-Accept").as_deref() != Some(&accept_key(key)) {
        Err("the response does not fit the key".into())
    } else if !extension.as_deref().is_none_or(was_offered) {
        Err("the response names an extension that was not offered".into())
    } else {
        let (compression, max_inflated) = (extension.is_some(), request.max_inflated);
        let masks_output = header("Nats-No-Masking").is_none_or(|granted| granted != "true");
        Ok(Some((len, Framing { input_is_masked: false, masks_output, compression, max_inflated })))
    }
}
