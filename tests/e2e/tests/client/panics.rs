//! A panic inside an embedded server stops it and is reported by `Server::stopped`.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use natsd_e2e::{Api, Client, Options, Tap, Target, on_every_runtime};
use serde_json::json;

on_every_runtime!(
    jetstream_panic_stops_server_and_keeps_acked_messages,
    reload_handler_panic_stops_server,
    stopped_returns_ok_after_shutdown,
);

async fn jetstream_panic_stops_server_and_keeps_acked_messages(target: Target) {
    let (store, tap) = (tempfile::tempdir().unwrap(), Arc::<Tap>::default());
    let options = Target::options(&format!("jetstream {{ store_dir: {:?} }}", store.path()));
    let server = target.embed_tapped(options.clone(), tap.clone());
    let mut client = Client::connect(server.address());
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    assert_eq!(client.request("S", "kept").json()["seq"], 1);

    client.subscribe("inbox 1");
    let idle = tap.hold_jobs();
    tap.jobs_panic.store(true, SeqCst);
    drop(idle);
    client.publish("S inbox", "never acknowledged");
    let error = server.stopped().await.unwrap_err().to_string();
    assert!(error.contains("the tap makes jobs panic"), "{error}");
    client.expect_closed();
    server.shutdown().await;

    let server = target.embed(options);
    let first = Client::connect(server.address()).ok("STREAM.MSG.GET.S", json!({"seq": 1}));
    assert_eq!(first["message"]["data"], "a2VwdA==");
}

async fn reload_handler_panic_stops_server(target: Target) {
    let server = target.embed_config(
        "accounts { S { users: [{user: s, password: s}] } }, system_account: S, no_auth_user: s",
    );
    server.on_reload_request(|| panic!("no reload today"));
    let mut client = Client::connect(server.address());
    client.publish(&format!("$SYS.REQ.SERVER.{}.RELOAD inbox", server.info().server_id), "");
    assert!(server.stopped().await.unwrap_err().to_string().contains("no reload today"));
}

async fn stopped_returns_ok_after_shutdown(target: Target) {
    let server = target.embed(Options::ephemeral());
    let (stopped, ()) = futures_lite::future::zip(server.stopped(), server.shutdown()).await;
    stopped.unwrap();
}
