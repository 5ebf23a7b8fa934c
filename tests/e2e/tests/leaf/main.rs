//! Leaf nodes, with natsd or the Go server at either end.

mod auth;
mod compression;
mod doc_examples;
mod generated;
mod http_proxy;
mod imports;
mod jetstream;
mod monitoring;
mod observability;
mod protocol;
mod relay;
mod topology;
mod traffic;
mod transports;

use natsd_e2e::{Client, Launch, Message, Process, Target, eventually, free_port};
use serde_json::Value;

/// Generates a test of each function for each hub and leaf pairing that includes natsd.
macro_rules! in_both_roles {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::in_both_roles!(@ $name: natsd Tokio Smol, other_runtimes AsyncStd Tokio,
                #[ignore = "needs nats-server"] go_hub Reference Tokio,
                #[ignore = "needs nats-server"] go_leaf Tokio Reference);
        })+
    };
    (@ $name:ident: $($(#[$attribute:meta])? $test:ident $hub:ident $leaf:ident),+) => {
        $(#[test] $(#[$attribute])? fn $test() {
            super::$name($crate::Pair::new(natsd_e2e::Target::$hub, natsd_e2e::Target::$leaf));
        })+
    };
}
use in_both_roles;

/// The server implementations of the hub and the leaf, and the hub's leaf port.
#[derive(Clone, Copy)]
struct Pair {
    hub: Target,
    leaf: Target,
    port: u16,
}

impl Pair {
    fn new(hub: Target, leaf: Target) -> Self {
        Self { hub, leaf, port: free_port() }
    }

    /// A hub with `top_level` at the top level of its configuration, and `block` in `leafnodes`.
    fn hub(self, top_level: &str, block: &str) -> Launch {
        self.hub.config(config(top_level, &format!("{}\n{block}", listen(self.port))))
    }

    /// A leaf with `top_level` at the top level of its configuration, and `keys` in its remote.
    fn leaf(self, top_level: &str, keys: &str) -> Launch {
        self.leaf_at(&self.url(""), top_level, keys)
    }

    fn leaf_at(self, url: &str, top_level: &str, keys: &str) -> Launch {
        self.leaf.config(config(top_level, &remotes(&[&format!("url: '{url}'\n{keys}")])))
    }

    /// The hub's URL, with `login` before its host.
    fn url(self, login: &str) -> String {
        format!("nats-leaf://{login}127.0.0.1:{}", self.port)
    }

    /// Starts a hub and a leaf with default settings, and waits until they are connected.
    fn start(self) -> (Process, Process) {
        start_connected(self.hub("", ""), self.leaf("", ""))
    }
}

/// A configuration with monitoring, fast reconnects and a relaxed authorization timeout.
fn config(top_level: &str, leafnodes: &str) -> String {
    format!(
        "http: '127.0.0.1:-1'\n{top_level}\nleafnodes {{\nreconnect: '50ms'\nauthorization {{}}\n{leafnodes}\n}}"
    )
}

fn listen(port: u16) -> String {
    format!("listen: '127.0.0.1:{port}'")
}

fn remotes(each: &[&str]) -> String {
    let blocks: String =
        each.iter().map(|keys| format!("{{ first_info_timeout: '30s'\n{keys}\n}}\n")).collect();
    format!("remotes: [\n{blocks}]")
}

#[track_caller]
fn start_connected(hub: Launch, leaf: Launch) -> (Process, Process) {
    let (hub, leaf) = (hub.start(), leaf.start());
    wait_for_links(&leaf, 1);
    wait_for_links(&hub, 1);
    (hub, leaf)
}

#[track_caller]
fn wait_for_links(server: &Process, count: usize) {
    eventually(&format!("there are {count} leaf connections"), || links(server).len() == count);
}

fn links(server: &Process) -> Vec<Value> {
    server.get("/leafz").json()["leafs"].as_array().cloned().unwrap_or_default()
}

/// Waits until each server has processed all interest and messages that the other has sent it.
#[track_caller]
fn sync(one: &Process, other: &Process) {
    for (from, to) in [(one, other), (other, one)] {
        wait_for_delivery(&mut from.client(), &mut to.client());
    }
}

/// Waits until a message published by `from` reaches a new subscription of `to`.
#[track_caller]
fn wait_for_delivery(from: &mut Client, to: &mut Client) {
    let subject = format!("settle.{:x}", fastrand::u64(..));
    to.subscribe(&format!("{subject} settle"));
    to.send("UNSUB settle 1\r\n");
    to.barrier();
    eventually("a message crosses the link", || {
        from.publish(&subject, "");
        !to.drain().is_empty()
    });
}

/// A new client that has sent a SUB with these arguments.
#[track_caller]
fn subscriber(server: &Process, arguments: &str) -> Client {
    let mut client = server.client();
    client.subscribe(arguments);
    client
}

#[track_caller]
fn publish_each(server: &Process, subjects: &[&str]) {
    let mut client = server.client();
    subjects.iter().for_each(|subject| client.publish(subject, ""));
    client.barrier();
}

/// The messages that have reached a client so far.
#[track_caller]
fn received(client: &mut Client) -> Vec<Message> {
    client.drain().iter().map(|frame| Message::parse(frame).expect("a message")).collect()
}

/// The subjects received so far, except the `settle.*` probes of [`sync`] and `$` subjects.
#[track_caller]
fn subjects(client: &mut Client) -> Vec<String> {
    let all = received(client).into_iter().map(|message| message.subject);
    all.filter(|subject| !subject.starts_with("settle.") && !subject.starts_with('$')).collect()
}
