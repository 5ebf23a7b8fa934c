//! Backups and restores by a client that is on another server, or in another account.

use natsd_e2e::{Api, Client, Target, eventually, free_port, on_every_runtime, on_every_server};
use serde_json::json;

use crate::tool::Tool;
use crate::{describe, fill};

on_every_server!(a_backup_and_its_restore_cross_a_leaf);
// nats-server cannot restore through an import.
on_every_runtime!(a_backup_and_its_restore_cross_an_import);

/// Has `tool` back up, and restore, a stream that `owner` makes and deletes.
fn assert_round_trip(mut owner: Client, mut tool: Tool, api_prefix: &str) {
    fill(&mut owner, "file");
    let expected = describe(&mut owner);
    let info = format!("{api_prefix}.STREAM.INFO.ORDERS");
    eventually("the API can be reached", || !tool.request(&info, "").payload.is_empty());
    let backup = tool.back_up("ORDERS", json!({"chunk_size": 4096, "window_size": 8192}));
    owner.ok("STREAM.DELETE.ORDERS", json!({}));
    assert_eq!(tool.restore(&backup)["state"]["messages"], 39);
    assert!(describe(&mut owner) == expected);
}

fn a_backup_and_its_restore_cross_an_import(target: Target) {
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
    let tool = Tool::with_api_prefix(server.log_in("backup", "x"), "owner.API");
    assert_round_trip(server.log_in("owner", "x"), tool, "owner.API");
}

fn a_backup_and_its_restore_cross_a_leaf(target: Target) {
    let address = format!("127.0.0.1:{}", free_port());
    let hub = format!("jetstream {{ store_dir: data, domain: hub }}, leaf {{ listen: {address} }}");
    let hub = target.config(hub).start();
    let leaf = target.config(format!("leaf {{ remotes: [{{url: 'nats://{address}'}}] }}")).start();
    let tool = Tool::with_api_prefix(leaf.client(), "$JS.hub.API");
    assert_round_trip(hub.client(), tool, "$JS.hub.API");
}

#[test]
fn a_backup_and_its_restore_cross_a_route() {
    let address = format!("127.0.0.1:{}", free_port());
    let first =
        format!("jetstream {{ store_dir: data }}, cluster {{ name: c, listen: {address} }}");
    let first = Target::Tokio.config(first).start();
    let second =
        format!("cluster {{ name: c, listen: '127.0.0.1:-1', routes: ['nats://{address}'] }}");
    let second = Target::Tokio.config(second).start();
    assert_round_trip(first.client(), Tool::new(second.client()), "$JS.API");
}
