//! The API for programs and tests that embed a server.

mod host_access;
mod isolation;
mod paused_time;
mod readiness;
mod reports;
mod restart;

use nats_runtime_tokio::Tokio;
use natsd_e2e::{Options, Server};
use serde_json::Value;

fn start(options: Options) -> Server {
    Server::start(Tokio::current(), options).unwrap()
}

fn with_jetstream() -> Options {
    let mut options = Options::isolated();
    options.jetstream.enabled = true;
    options
}

async fn report(server: &Server, path: &str) -> Value {
    serde_json::to_value(server.report(path).await.unwrap()).unwrap()
}

/// The settings of the file stream `S`, on the subject `S`.
fn stream() -> async_nats::jetstream::stream::Config {
    "S".into()
}
