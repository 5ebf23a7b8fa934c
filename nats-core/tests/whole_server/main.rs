//! JetStream, the system account and links in `Server`, mostly through `TestServer`.

mod client;
mod event_loop;
mod gateway_links;
mod jetstream;
mod latency;
mod lifecycle;
mod network;
mod system;

use nats_core::config::Options;
use nats_core::testing::TestServer;

const SYSTEM: &str = "
    accounts {
        SYS { users: [{user: sys, password: sys}] }
        A { jetstream: enabled, users: [{user: a, password: a}] }
    }
    system_account: SYS
    no_auth_user: a
";

fn options(config: &str) -> Options {
    config.parse().unwrap()
}

fn start(config: &str) -> TestServer {
    TestServer::new(options(config)).unwrap()
}
