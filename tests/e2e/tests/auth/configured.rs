//! Credentials that the configuration lists.

use async_nats::{ConnectErrorKind, ConnectOptions};
use natsd_e2e::official::connect_with;
use natsd_e2e::{Target, VERBATIM, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::{HASH, Login, expect_end, expect_publish_rights, expect_violation, round_trip};

on_every_server!(
    official_client_logs_in_by_token_password_and_nkey,
    hash_is_not_itself_the_token,
    what_follows_a_hashed_login_waits_for_it,
    many_hashed_logins_each_get_their_own_verdict,
    nkey_must_sign_this_connections_nonce,
    connection_type_must_be_allowed,
    websocket_has_credentials_of_its_own,
    no_auth_user_needs_no_connect,
    system_account_alone_leaves_the_global_one_open,
    system_account_does_not_open_a_guarded_server,
    info_after_login_names_the_account_and_its_limit,
    second_connect_moves_to_the_other_account,
    secrets_stay_out_of_the_trace,
);
on_every_runtime!(user_has_a_connection_limit, contradictory_settings_are_refused);

async fn official_client_logs_in_by_token_password_and_nkey(target: Target) {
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
        Login::of(json!({})).is_refused(&server);
    }
}

fn hash_is_not_itself_the_token(target: Target) {
    let server = target.config(format!("authorization {{ token: '{HASH}' }}")).start();
    Login::of(json!({"auth_token": HASH})).is_refused(&server);
}

fn what_follows_a_hashed_login_waits_for_it(target: Target) {
    let users = format!("{{user: ann, password: '{HASH}'}}, {{user: bob, password: pw}}");
    let server = target.config(format!("authorization {{ users: [{users}] }}")).start();
    let mut listener = Login::password("bob", "pw").enter(&server);
    listener.subscribe("news 1");
    let payload = "x".repeat(100_000);
    let burst = |password| {
        let mut client = server.dial();
        let connect = Login::password("ann", password).connect(&client.info());
        client.send(format!("{connect}PUB news 2\r\nhi\r\nPUB news 100000\r\n{payload}\r\n"));
        client
    };
    let mut refused = burst("wrong");
    while refused.frame().is_some() {}
    drop(burst("s3cret"));
    listener.expect(format!("MSG news 1 2\r\nhi\r\nMSG news 1 100000\r\n{payload}\r\n"));
    listener.barrier();
}

fn many_hashed_logins_each_get_their_own_verdict(target: Target) {
    let server =
        target.config(format!("authorization {{ user: ann, password: '{HASH}' }}")).start();
    let passwords = ["s3cret", "wrong"].repeat(12);
    let clients: Vec<_> =
        passwords.iter().map(|it| Login::password("ann", it).attempt(&server)).collect();
    for (password, mut client) in passwords.into_iter().zip(clients) {
        if password == "s3cret" { client.barrier() } else { expect_violation(&mut client) }
    }
}

fn nkey_must_sign_this_connections_nonce(target: Target) {
    let (key, stranger) = (KeyPair::new_user(), KeyPair::new_user());
    let name = key.public_key();
    let server = target.config(format!("authorization {{ users: [{{nkey: {name}}}] }}")).start();
    Login::nkey(&stranger).is_refused(&server);
    Login::nkey(&key).signed_by(&stranger).is_refused(&server);
    Login::of(json!({"nkey": name})).is_refused(&server);
    Login::of(json!({"nkey": name, "sig": "!"})).is_refused(&server);
    Login::password(&name, "").is_refused(&server);

    let (mut first, mut replay) = (server.dial(), server.dial());
    let connect = Login::nkey(&key).connect(&first.info());
    first.send(&connect);
    first.barrier();
    replay.send(&connect);
    expect_violation(&mut replay);
}

fn connection_type_must_be_allowed(target: Target) {
    let server = target
        .config(
            "authorization { users: [
               {user: web, password: pw, allowed_connection_types: [WEBSOCKET]}
               {user: any, password: pw, allowed_connection_types: [websocket, standard]} ] }",
        )
        .start();
    Login::password("web", "pw").is_refused(&server);
    Login::password("any", "pw").enter(&server);
}

async fn websocket_has_credentials_of_its_own(target: Target) {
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
    Login::of(json!({"auth_token": "web"})).is_refused(&server);
}

fn no_auth_user_needs_no_connect(target: Target) {
    let config = "accounts { A { users: [{user: guest, permissions: {publish: open}}] } }, no_auth_user: guest";
    let server = target.config(config).start();
    let mut client = server.dial();
    client.publish("vault", "");
    client.expect_error("Permissions Violation for Publish to \"vault\"");
    expect_publish_rights(&mut Login::of(json!({})).enter(&server), "open", "vault");
    Login::of(json!({"auth_token": "t"})).is_refused(&server);
}

const SYSTEM_ONLY: &str =
    "accounts { SYS { users: [{user: admin, password: pw}] } }, system_account: SYS\n";

fn system_account_alone_leaves_the_global_one_open(target: Target) {
    let config = [VERBATIM, SYSTEM_ONLY].concat();
    let server = target.config(&config).start();
    let mut anonymous = server.client();
    Login::password("admin", "wrong").is_refused(&server);
    server.reload(config.replace("pw", "changed"));
    anonymous.barrier();
}

fn system_account_does_not_open_a_guarded_server(target: Target) {
    for block in ["", "users: [{user: ann, password: pw}]"] {
        let server = target.config(format!("{SYSTEM_ONLY}authorization {{ {block} }}")).start();
        Login::of(json!({})).is_refused(&server);
    }
}

fn info_after_login_names_the_account_and_its_limit(target: Target) {
    let config = "accounts { A { users: [{user: ann, password: pw}], limits: {max_payload: 10} } }";
    let server = target.config(config).start();
    let mut client = Login::of(json!({"user": "ann", "pass": "pw", "protocol": 1})).enter(&server);
    let info = client.info();
    assert_eq!((&info["remote_account"], &info["max_payload"]), (&json!("A"), &json!(10)));
}

fn second_connect_moves_to_the_other_account(target: Target) {
    let accounts = format!(
        "A {{ users: [{{user: ann, password: pw}}] }}, B {{ users: [{{user: bob, password: '{HASH}'}}] }}"
    );
    let server = target.config(format!("accounts {{ {accounts} }}")).start();
    let [mut mover, mut stayer] = [(); 2].map(|()| Login::password("ann", "pw").enter(&server));
    mover.subscribe("news 1");
    mover.send(Login::password("bob", "s3cret").connect(&json!({})));
    mover.subscribe("news 2");
    stayer.publish("news", "A");
    stayer.barrier();
    mover.publish("news", "B");
    mover.expect("MSG news 2 1\r\nB\r\n");
}

fn secrets_stay_out_of_the_trace(target: Target) {
    let server =
        target.config("authorization { user: ann, password: hunter2 }").args(["-DV"]).start();
    Login::password("ann", "hunter2").enter(&server);
    Login::password("ann", "hunter3").is_refused(&server);
    server.wait_for_log("authentication error - User \"ann\"");
    assert!(!server.log().contains("hunter"));
}

fn user_has_a_connection_limit(target: Target) {
    let users = "{user: ann, password: pw, max_connections: 1}, {user: bob, password: pw}";
    let server = target.config(format!("authorization {{ users: [{users}] }}")).start();
    let mut first = Login::password("ann", "pw").enter(&server);
    expect_end(
        &mut Login::password("ann", "pw").attempt(&server),
        "maximum user connections exceeded",
    );
    Login::password("bob", "pw").enter(&server);
    first.barrier();
}

fn contradictory_settings_are_refused(target: Target) {
    let log =
        target.config("accounts { A { users: [{user: ann}] } }").args(["--auth", "t"]).refused();
    assert!(log.contains("Can not have a token and a users array"), "{log}");
}
