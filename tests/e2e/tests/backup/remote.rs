//! Backups and restores by a client that is on another server, or in another account.

use natsd_e2e::nats_cli::NatsCli;
use natsd_e2e::{Api, Client, Target, eventually, free_port, on_every_runtime, on_every_server};
use serde_json::json;

use crate::{describe, fill};

on_every_server!(backup_and_restore_work_over_leaf_connection);
// nats-server cannot restore through an import.
on_every_runtime!(backup_and_restore_work_through_import);

/// Backs up and restores with `cli` a stream that `owner` creates and deletes.
fn assert_round_trip(mut owner: Client, mut cli: NatsCli, api_prefix: &str) {
    fill(&mut owner, "file");
    let expected = describe(&mut owner);
    let info = format!("{api_prefix}.STREAM.INFO.ORDERS");
    eventually("the API can be reached", || !cli.request(&info, "").payload.is_empty());
    let backup = cli.back_up("ORDERS", json!({"chunk_size": 4096, "window_size": 8192}));
    owner.ok("STREAM.DELETE.ORDERS", json!({}));
    assert_eq!(cli.restore(&backup)["state"]["messages"], 39);
    assert!(describe(&mut owner) == expected);
}

fn backup_and_restore_work_through_import(target: Target) {
    let config = r#"
        jetstream { store_dir: data }
        accounts {
          OWNER {
            jetstream: true
            users: [{user: owner, password: x}]
            exports: [{service: "$JS.API.>"}, {service: "$JS.SNAPSHOT.>"}, {stream: "_INBOX.>"}]
          }
          BACKUP {
            users: [{user: backup, password: x}]
            imports: [
              {service: {account: OWNER, subject: "$JS.API.>"}, to: "owner.API.>"}
              {service: {account: OWNER, subject: "$JS.SNAPSHOT.>"}}
              {stream: {account: OWNER, subject: "_INBOX.>"}}
            ]
          }
        }
    "#;
    let server = target.config(config).start();
    let cli = NatsCli::with_api_prefix(server.log_in("backup", "x"), "owner.API");
    assert_round_trip(server.log_in("owner", "x"), cli, "owner.API");
}

fn backup_and_restore_work_over_leaf_connection(target: Target) {
    let address = format!("127.0.0.1:{}", free_port());
    let hub = format!("jetstream {{ store_dir: data, domain: hub }}, leaf {{ listen: {address} }}");
    let hub = target.config(hub).start();
    let leaf = target.config(format!("leaf {{ remotes: [{{url: 'nats://{address}'}}] }}")).start();
    let cli = NatsCli::with_api_prefix(leaf.client(), "$JS.hub.API");
    assert_round_trip(hub.client(), cli, "$JS.hub.API");
}

#[test]
fn backup_and_restore_work_over_route() {
    let address = format!("127.0.0.1:{}", free_port());
    let first =
        format!("jetstream {{ store_dir: data }}, cluster {{ name: c, listen: {address} }}");
    let first = Target::Tokio.config(first).start();
    let second =
        format!("cluster {{ name: c, listen: '127.0.0.1:-1', routes: ['nats://{address}'] }}");
    let second = Target::Tokio.config(second).start();
    assert_round_trip(first.client(), NatsCli::new(second.client()), "$JS.API");
}
