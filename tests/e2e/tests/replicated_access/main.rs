//! Replicated streams, used from every place that a request can come from: each member, a server
//! without JetStream, a leaf node, another account and another stream.

mod operator;
mod permissions;
mod sources;
mod topologies;

use natsd_e2e::{Client, ExtraConfig, JetStreamCluster, Process, Target, eventually};

const MEMBERS: [usize; 3] = [0, 1, 2];

/// Three members in the domain `hub` that accept leaf nodes, each with `config` at the top level.
fn start_hub(target: Target, config: &str) -> JetStreamCluster {
    JetStreamCluster::start_with(target, MEMBERS.len(), |_| ExtraConfig {
        top_level: format!("leafnodes {{ listen: '127.0.0.1:-1' }}\n{config}"),
        ..ExtraConfig::jetstream("domain: hub")
    })
}

/// Starts a leaf node of `hub`. `login` is empty or `user:password@`.
fn start_leaf(target: Target, hub: &Process, login: &str, config: &str) -> Process {
    let address = hub.logged_address("Listening for leafnode connections on ");
    let remote = format!("{{url: 'nats://{login}{address}'}}");
    let leaf = target.config(format!("leafnodes {{ remotes: [{remote}] }}\n{config}")).start();
    wait_for_responder(&mut leaf.client(), "$JS.hub.API.INFO");
    leaf
}

/// Repeats an empty request until the interest in `subject` has reached the client's server.
#[track_caller]
fn wait_for_responder(client: &mut Client, subject: &str) {
    eventually(subject, || !client.request(subject, "").headers.starts_with("NATS/1.0 503"));
}
