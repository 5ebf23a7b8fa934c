//! The official Rust client, `async-nats`, with its timeouts raised to [`WAIT_TIMEOUT`].

use async_nats::jetstream::{Context, ContextBuilder};
use async_nats::{Client, ConnectError, ConnectOptions};

use crate::WAIT_TIMEOUT;

/// Connects with the default options.
pub async fn connect(url: String) -> Client {
    connect_with(ConnectOptions::new(), url).await.expect("the client connects")
}

/// Tries to connect with `options`.
pub async fn connect_with(options: ConnectOptions, url: String) -> Result<Client, ConnectError> {
    options.connection_timeout(WAIT_TIMEOUT).request_timeout(Some(WAIT_TIMEOUT)).connect(url).await
}

/// Connects and returns a JetStream context for `domain`, or for the local JetStream if `None`.
pub async fn jetstream(url: String, domain: Option<&str>) -> Context {
    let prefix = domain.map_or("$JS.API".into(), |domain| format!("$JS.{domain}.API"));
    let builder =
        ContextBuilder::new().api_prefix(prefix).timeout(WAIT_TIMEOUT).ack_timeout(WAIT_TIMEOUT);
    builder.build(connect(url).await)
}
