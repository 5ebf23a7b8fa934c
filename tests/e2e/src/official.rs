//! The official Rust client, with [`PATIENCE`] in place of its own short time limits.

use async_nats::jetstream::{Context, ContextBuilder};
use async_nats::{Client, ConnectError, ConnectOptions};

use crate::PATIENCE;

/// Connects with the default options.
pub async fn connect(url: String) -> Client {
    connect_with(ConnectOptions::new(), url).await.expect("the client connects")
}

/// Tries to connect with `options`.
pub async fn connect_with(options: ConnectOptions, url: String) -> Result<Client, ConnectError> {
    options.connection_timeout(PATIENCE).request_timeout(Some(PATIENCE)).connect(url).await
}

/// Connects to the JetStream of `domain`, or else to that of the server itself.
pub async fn jetstream(url: String, domain: Option<&str>) -> Context {
    let prefix = domain.map_or("$JS.API".into(), |domain| format!("$JS.{domain}.API"));
    let builder = ContextBuilder::new().api_prefix(prefix).timeout(PATIENCE).ack_timeout(PATIENCE);
    builder.build(connect(url).await)
}
