//! Tokens, passwords and NKeys from the configuration file.

use async_nats::{ConnectErrorKind, ConnectOptions};
use natsd_e2e::rust_client::connect_with;
use natsd_e2e::{Target, VERBATIM, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::{
    HASH, Login, expect_auth_violation, expect_error_and_close, expect_publish_permissions,
    round_trip,
};

on_every_server!(
    official_client_authenticates_with_token_password_or_nkey,
    bcrypt_hash_is_not_accepted_as_token,
    operations_after_connect_wait_for_bcrypt_check,
    concurrent_bcrypt_checks_each_get_their_own_result,
    nkey_must_sign_this_connections_nonce,
    allowed_connection_types_are_enforced,
    websocket_authorization_overrides_top_level,
    no_auth_user_needs_no_connect,
    system_account_alone_allows_anonymous_clients,
    system_account_with_authorization_block_rejects_anonymous_clients,
    info_after_connect_has_account_name_and_max_payload,
    second_connect_switches_account,
    passwords_are_not_logged,
);
on_every_runtime!(per_user_max_connections_is_enforced, token_combined_with_users_fails_startup);

async fn official_client_authenticates_with_token_password_or_nkey(target: Target) {
    let key = KeyPair::new_user();
    let token = || ConnectOptions::with_token("s3cret".into());
    let password = || ConnectOptions::with_user_and_password("ann".into(), "s3cret".into());
    for (settings, options) in [
        ("token: s3cret".into(), token()),
        (format!("token: '{HASH}'"), token()),
        ("user: ann, password: s3cret".into(), password()),
        (format!("users: [{{user: ann, password: '{HASH}'}}]"), password()),
        (
            format!("users: [{{nkey: {}}}]", key.public_key()),
            ConnectOptions::with_nkey(key.seed().unwrap()),
        ),
    ] {
        let server = target.config(format!("authorization {{ {settings} }}")).start();
        round_trip(&server, options).await;
        Login::new(json!({})).expect_rejected(&server);
    }
}

fn bcrypt_hash_is_not_accepted_as_token(target: Target) {
    let server = target.config(format!("authorization {{ token: '{HASH}' }}")).start();
    Login::new(json!({"auth_token": HASH})).expect_rejected(&server);
}

fn operations_after_connect_wait_for_bcrypt_check(target: Target) {
    let users = format!("{{user: ann, password: '{HASH}'}}, {{user: bob, password: pw}}");
    let server = target.config(format!("authorization {{ users: [{users}] }}")).start();
    let mut subscriber = Login::password("bob", "pw").connect(&server);
    subscriber.subscribe("news 1");
    let payload = "x".repeat(100_000);
    let burst = |password| {
        let mut client = server.dial();
        let connect = Login::password("ann", password).connect_line(&client.info());
        client.send(format!("{connect}PUB news 2\r\nhi\r\nPUB news 100000\r\n{payload}\r\n"));
        client
    };
    let mut rejected = burst("wrong");
    while rejected.frame().is_some() {}
    drop(burst("s3cret"));
    subscriber.expect(format!("MSG news 1 2\r\nhi\r\nMSG news 1 100000\r\n{payload}\r\n"));
    subscriber.barrier();
}

fn concurrent_bcrypt_checks_each_get_their_own_result(target: Target) {
    let server =
        target.config(format!("authorization {{ user: ann, password: '{HASH}' }}")).start();
    let passwords = ["s3cret", "wrong"].repeat(12);
    let clients: Vec<_> =
        passwords.iter().map(|it| Login::password("ann", it).send_connect(&server)).collect();
    for (password, mut client) in passwords.into_iter().zip(clients) {
        if password == "s3cret" { client.barrier() } else { expect_auth_violation(&mut client) }
    }
}

fn nkey_must_sign_this_connections_nonce(target: Target) {
    let (key, other_key) = (KeyPair::new_user(), KeyPair::new_user());
    let name = key.public_key();
    let server = target.config(format!("authorization {{ users: [{{nkey: {name}}}] }}")).start();
    Login::nkey(&other_key).expect_rejected(&server);
    Login::nkey(&key).signed_by(&other_key).expect_rejected(&server);
    Login::new(json!({"nkey": name})).expect_rejected(&server);
    Login::new(json!({"nkey": name, "sig": "!"})).expect_rejected(&server);
    Login::password(&name, "").expect_rejected(&server);

    let (mut first, mut replay) = (server.dial(), server.dial());
    let connect = Login::nkey(&key).connect_line(&first.info());
    first.send(&connect);
    first.barrier();
    replay.send(&connect);
    expect_auth_violation(&mut replay);
}

fn allowed_connection_types_are_enforced(target: Target) {
    let server = target
        .config(
            "authorization { users: [
               {user: web, password: pw, allowed_connection_types: [WEBSOCKET]}
               {user: any, password: pw, allowed_connection_types: [websocket, standard]} ] }",
        )
        .start();
    Login::password("web", "pw").expect_rejected(&server);
    Login::password("any", "pw").connect(&server);
}

async fn websocket_authorization_overrides_top_level(target: Target) {
    let server = target
        .config(
            "authorization { token: plain }
             websocket { listen: '127.0.0.1:-1', no_tls: true, authorization { token: web } }",
        )
        .start();
    let url = format!("ws://{}", server.logged_address("Listening for websocket clients on ws://"));
    let connect = |token: &str| connect_with(ConnectOptions::with_token(token.into()), url.clone());
    connect("web").await.unwrap();
    assert_eq!(
        connect("plain").await.unwrap_err().kind(),
        ConnectErrorKind::AuthorizationViolation
    );
    Login::new(json!({"auth_token": "web"})).expect_rejected(&server);
}

fn no_auth_user_needs_no_connect(target: Target) {
    let config = "accounts { A { users: [{user: guest, permissions: {publish: open}}] } }, no_auth_user: guest";
    let server = target.config(config).start();
    let mut client = server.dial();
    client.publish("vault", "");
    client.expect_error("Permissions Violation for Publish to \"vault\"");
    expect_publish_permissions(&mut Login::new(json!({})).connect(&server), "open", "vault");
    Login::new(json!({"auth_token": "t"})).expect_rejected(&server);
}

const SYSTEM_ONLY: &str =
    "accounts { SYS { users: [{user: admin, password: pw}] } }, system_account: SYS\n";

fn system_account_alone_allows_anonymous_clients(target: Target) {
    let config = [VERBATIM, SYSTEM_ONLY].concat();
    let server = target.config(&config).start();
    let mut anonymous = server.client();
    Login::password("admin", "wrong").expect_rejected(&server);
    server.reload(config.replace("pw", "changed"));
    anonymous.barrier();
}

fn system_account_with_authorization_block_rejects_anonymous_clients(target: Target) {
    for block in ["", "users: [{user: ann, password: pw}]"] {
        let server = target.config(format!("{SYSTEM_ONLY}authorization {{ {block} }}")).start();
        Login::new(json!({})).expect_rejected(&server);
    }
}

fn info_after_connect_has_account_name_and_max_payload(target: Target) {
    let config = "accounts { A { users: [{user: ann, password: pw}], limits: {max_payload: 10} } }";
    let server = target.config(config).start();
    let mut client =
        Login::new(json!({"user": "ann", "pass": "pw", "protocol": 1})).connect(&server);
    let info = client.info();
    assert_eq!((&info["remote_account"], &info["max_payload"]), (&json!("A"), &json!(10)));
}

fn second_connect_switches_account(target: Target) {
    let accounts = format!(
        "A {{ users: [{{user: ann, password: pw}}] }}, B {{ users: [{{user: bob, password: '{HASH}'}}] }}"
    );
    let server = target.config(format!("accounts {{ {accounts} }}")).start();
    let [mut switching, mut publisher] =
        [(); 2].map(|()| Login::password("ann", "pw").connect(&server));
    switching.subscribe("news 1");
    switching.send(Login::password("bob", "s3cret").connect_line(&json!({})));
    switching.subscribe("news 2");
    publisher.publish("news", "A");
    publisher.barrier();
    switching.publish("news", "B");
    switching.expect("MSG news 2 1\r\nB\r\n");
}

fn passwords_are_not_logged(target: Target) {
    let server =
        target.config("authorization { user: ann, password: hunter2 }").args(["-DV"]).start();
    Login::password("ann", "hunter2").connect(&server);
    Login::password("ann", "hunter3").expect_rejected(&server);
    server.wait_for_log("authentication error - User \"ann\"");
    assert!(!server.log().contains("hunter"));
}

fn per_user_max_connections_is_enforced(target: Target) {
    let users = "{user: ann, password: pw, max_connections: 1}, {user: bob, password: pw}";
    let server = target.config(format!("authorization {{ users: [{users}] }}")).start();
    let mut first = Login::password("ann", "pw").connect(&server);
    expect_error_and_close(
        &mut Login::password("ann", "pw").send_connect(&server),
        "maximum user connections exceeded",
    );
    Login::password("bob", "pw").connect(&server);
    first.barrier();
}

fn token_combined_with_users_fails_startup(target: Target) {
    let log = target
        .config("accounts { A { users: [{user: ann}] } }")
        .args(["--auth", "t"])
        .expect_startup_failure();
    assert!(log.contains("Can not have a token and a users array"), "{log}");
}
