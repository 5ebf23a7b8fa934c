//! A cluster frees the memory of removed accounts.

use std::sync::atomic::Ordering::SeqCst;

use futures_lite::future::block_on;
use nats_runtime_common::Server;
use natsd_e2e::{Api, Client, Options, Target, eventually};
use serde_json::json;

use crate::{LIVE_ALLOCATIONS, lock_tests};

const WARM_UP: usize = 50;
const TEMPORARY_ACCOUNTS: usize = 200;

/// Removed accounts are freed only by a later sweep, and buffer pools fill slowly.
const SLACK: usize = 3 * TEMPORARY_ACCOUNTS;

/// The temporary account `G{number}` uses JetStream, and has imports and exports with the permanent
/// account `HOST`.
fn accounts(number: usize) -> Options {
    let text = format!(
        "system_account: SYS
        accounts {{
            SYS {{}}
            HOST {{ users: [{{ user: host, password: p }}]
                exports: [{{ stream: news }}]
                imports: [{{ service: {{ account: G{number}, subject: help }} }}] }}
            G{number} {{ users: [{{ user: g{number}, password: p }}], jetstream: enabled
                exports: [{{ service: help }}]
                imports: [{{ stream: {{ account: HOST, subject: news }} }}]
                mappings {{ old: new }} }}
        }}"
    );
    text.parse().unwrap()
}

fn start(name: &str, extra_config: &str) -> Server {
    Target::Tokio.embed_config(&format!(
        "server_name: {name}, max_closed_clients: 5, system_account: SYS, accounts {{ SYS {{}} }}
        {extra_config}"
    ))
}

fn log_in(server: &Server, user: &str) -> Client {
    let login = json!({ "verbose": false, "headers": true, "no_responders": true, "user": user, "pass": "p" });
    Client::dial(server.address()).handshake(&login.to_string())
}

#[test]
fn removed_accounts_are_freed() {
    let (_guard, store) = (lock_tests(), tempfile::tempdir().unwrap());
    let cluster = "cluster { name: c, listen: '127.0.0.1:-1'";
    let near =
        start("near", &format!("{cluster} }}, jetstream {{ store_dir: {:?} }}", store.path()));
    let route = near.cluster_url().unwrap();
    let far = start("far", &format!("{cluster}, routes: ['{route}'] }}"));
    // This server has the temporary accounts only through route interest.
    let third = start("third", &format!("{cluster}, routes: ['{route}'] }}"));

    let replace_account = |number: usize| {
        for server in [&near, &far] {
            let mut options = server.options();
            options.accounts = accounts(number).accounts;
            server.reload(options).unwrap();
        }
        let mut client = log_in(&near, &format!("g{number}"));
        eventually("JetStream is enabled for the new account", || {
            client.request("$JS.API.INFO", "").payload.starts_with(b"{")
        });
        client.ok("STREAM.CREATE.S", json!({ "name": "S", "storage": "memory" }));
        client.ok("STREAM.DELETE.S", json!(null));
        client.subscribe("news 1");
        let mut host = log_in(&far, "host");
        eventually("the new account receives the import from HOST", || {
            host.publish("news", "");
            !client.drain().is_empty()
        });
        let published = 3 * (number as u64 + 1);
        assert!(
            near.stats().received.messages >= published,
            "the counters include removed accounts"
        );
    };
    (0..WARM_UP).for_each(replace_account);
    let before = LIVE_ALLOCATIONS.load(SeqCst);
    (WARM_UP..WARM_UP + TEMPORARY_ACCOUNTS).for_each(replace_account);
    let leaked = LIVE_ALLOCATIONS.load(SeqCst).cast_signed() - before.cast_signed();
    println!("{leaked} allocations kept after {TEMPORARY_ACCOUNTS} accounts");
    assert!(leaked < SLACK.cast_signed());
    [near, far, third].iter().for_each(|server| block_on(server.shutdown()));
}
