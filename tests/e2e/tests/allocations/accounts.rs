//! The accounts that a cluster once had do not pile up.

use std::sync::atomic::Ordering::SeqCst;

use futures_lite::future::block_on;
use nats_runtime_common::Server;
use natsd_e2e::{Api, Client, Options, Target, eventually};
use serde_json::json;

use crate::{LIVE_ALLOCATIONS, take_turn};

const WARM_UP: usize = 50;
const GUESTS: usize = 200;

/// Up to a few sweeps' worth of accounts wait for the next, and pools fill slowly.
const SLACK: usize = 3 * GUESTS;

/// The guest uses JetStream, and shares subjects with the account that stays.
fn accounts(guest: usize) -> Options {
    let text = format!(
        "system_account: SYS
        accounts {{
            SYS {{}}
            HOST {{ users: [{{ user: host, password: p }}]
                exports: [{{ stream: news }}]
                imports: [{{ service: {{ account: G{guest}, subject: help }} }}] }}
            G{guest} {{ users: [{{ user: g{guest}, password: p }}], jetstream: enabled
                exports: [{{ service: help }}]
                imports: [{{ stream: {{ account: HOST, subject: news }} }}]
                mappings {{ old: new }} }}
        }}"
    );
    text.parse().unwrap()
}

fn start(name: &str, more: &str) -> Server {
    Target::Tokio.embed_config(&format!(
        "server_name: {name}, max_closed_clients: 5, system_account: SYS, accounts {{ SYS {{}} }}
        {more}"
    ))
}

fn log_in(server: &Server, user: &str) -> Client {
    let login = json!({ "verbose": false, "headers": true, "no_responders": true, "user": user, "pass": "p" });
    Client::dial(server.address()).handshake(&login.to_string())
}

#[test]
fn accounts_that_come_and_go_do_not_pile_up() {
    let (_turn, store) = (take_turn(), tempfile::tempdir().unwrap());
    let cluster = "cluster { name: c, listen: '127.0.0.1:-1'";
    let near =
        start("near", &format!("{cluster} }}, jetstream {{ store_dir: {:?} }}", store.path()));
    let route = near.cluster_url().unwrap();
    let far = start("far", &format!("{cluster}, routes: ['{route}'] }}"));
    // This one only hears of the guests.
    let third = start("third", &format!("{cluster}, routes: ['{route}'] }}"));

    let visit = |guest: usize| {
        for server in [&near, &far] {
            let mut options = server.options();
            options.accounts = accounts(guest).accounts;
            server.reload(options).unwrap();
        }
        let mut client = log_in(&near, &format!("g{guest}"));
        eventually("JetStream serves the guest", || {
            client.request("$JS.API.INFO", "").payload.starts_with(b"{")
        });
        client.ok("STREAM.CREATE.S", json!({ "name": "S", "storage": "memory" }));
        client.ok("STREAM.DELETE.S", json!(null));
        client.subscribe("news 1");
        let mut host = log_in(&far, "host");
        eventually("the guest hears the host", || {
            host.publish("news", "");
            !client.drain().is_empty()
        });
        let published = 3 * (guest as u64 + 1);
        assert!(near.stats().received.messages >= published, "the counters forget nothing");
    };
    (0..WARM_UP).for_each(visit);
    let before = LIVE_ALLOCATIONS.load(SeqCst);
    (WARM_UP..WARM_UP + GUESTS).for_each(visit);
    let kept = LIVE_ALLOCATIONS.load(SeqCst).cast_signed() - before.cast_signed();
    println!("{kept} allocations kept after {GUESTS} accounts");
    assert!(kept < SLACK.cast_signed());
    [near, far, third].iter().for_each(|server| block_on(server.shutdown()));
}
