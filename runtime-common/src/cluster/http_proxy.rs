//! Dials a hub through a tunnel that an HTTP proxy opens.

use std::io;
use std::sync::Arc;

use data_encoding::BASE64;
use nats_core::config::{HttpProxy, ServerUrl};
use nats_core::parts::Dial;

use super::Connected;
use crate::http_client::response::read_head;
use crate::shared::Shared;
use crate::transport::peekable::{PeekableSocket, write_all};
use crate::transport::with_timeout;

/// Returns a tunnel to the server of `dial`, and the proxy's address. The proxy resolves the
/// server's name.
pub(super) async fn connect(
    shared: &Arc<Shared>,
    dial: &Dial,
    proxy: &HttpProxy,
) -> io::Result<Connected> {
    let mut to_proxy = dial.clone();
    to_proxy.url = proxy.url.clone();
    to_proxy.timeout = proxy.timeout.unwrap_or(dial.timeout);
    if to_proxy.url.port == 0 {
        to_proxy.url.port = if proxy.url.scheme == "https" { 443 } else { 80 };
    }
    let (socket, address) = super::connect(shared, &to_proxy)
        .await
        .map_err(|error| io::Error::other(format!("failed to connect to proxy: {error}")))?;
    let socket = PeekableSocket::new(socket);
    let exchange = async {
        write_all(&socket, request(&dial.url, &proxy.url).as_bytes()).await?;
        read_head(&socket).await
    };
    let head = with_timeout(shared, to_proxy.timeout, exchange)
        .await
        .map_err(|error| io::Error::other(format!("failed to read proxy response: {error}")))?;
    if !(200..300).contains(&head.status) {
        let reason: String = head.reason.chars().take(100).collect();
        let cause = format!("proxy CONNECT failed: {} {}", head.status, reason.escape_debug());
        return Err(io::Error::other(cause));
    }
    Ok((Box::new(socket), address))
}

fn request(server: &ServerUrl, proxy: &ServerUrl) -> String {
    let target = server.address();
    let mut head = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\nUser-Agent: natsd\r\n");
    if let user @ [_, ..] = proxy.user.expose().as_bytes() {
        let password = proxy.password.as_ref().map_or("", |password| password.expose());
        let credentials = BASE64.encode(&[user, b":", password.as_bytes()].concat());
        head += &format!("Proxy-Authorization: Basic {credentials}\r\n");
    }
    head + "\r\n"
}
