//! What a reload does to the connections that are already there.

use natsd_e2e::issuing::{Operator, now};
use natsd_e2e::{Target, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::issuing::user;
use crate::{
    HASH, Login, OTHER_HASH, SECOND_HASH, expect_end, expect_publish_rights, expect_violation,
};

on_every_server!(
    changed_password_closes_only_that_user,
    removed_or_moved_user_is_dropped,
    new_hash_is_checked_against_the_password_that_was_sent,
    anonymous_client_is_closed_once_credentials_are_required,
    permissions_apply_to_live_subscriptions,
    import_reaches_live_subscriptions,
    preloaded_revocation_applies,
);
on_every_runtime!(
    lowered_account_limit_closes_the_newest,
    credentials_sent_to_an_open_server_count_later
);

fn users(list: &str) -> String {
    format!("authorization {{ users: [{list}] }}")
}

fn changed_password_closes_only_that_user(target: Target) {
    let key = KeyPair::new_user();
    let config = users(&format!(
        "{{user: ann, password: old}}, {{user: bob, password: pw}}, {{nkey: {}}}",
        key.public_key()
    ));
    let server = target.config(&config).start();
    let logins = [Login::password("ann", "old"), Login::password("bob", "pw"), Login::nkey(&key)];
    let [mut ann, mut bob, mut keyed] = logins.map(|login| login.enter(&server));
    server.reload(config.replace("old", "new"));
    expect_violation(&mut ann);
    bob.barrier();
    keyed.barrier();
    Login::password("ann", "new").enter(&server);
}

fn removed_or_moved_user_is_dropped(target: Target) {
    let before = "accounts { A { users: [{user: ann}, {user: bob}, {user: cy}] }, B { users: [{user: di}] } }";
    let server = target.config(before).start();
    let [ann, bob, mut cy, di] =
        ["ann", "bob", "cy", "di"].map(|name| Login::password(name, "").enter(&server));
    server.reload("accounts { A { users: [{user: cy}] }, C { users: [{user: bob}] } }");
    for mut client in [ann, bob, di] {
        client.expect_closed();
    }
    cy.barrier();
}

fn new_hash_is_checked_against_the_password_that_was_sent(target: Target) {
    let config = |password| users(&format!("{{user: ann, password: '{password}'}}"));
    let server = target.config(config("s3cret")).start();
    let ann = Login::password("ann", "s3cret");
    let mut client = ann.enter(&server);
    for same in [HASH, SECOND_HASH] {
        server.reload(config(same));
        ann.enter(&server);
        client.barrier();
    }
    server.reload(config(OTHER_HASH));
    expect_violation(&mut client);
}

fn anonymous_client_is_closed_once_credentials_are_required(target: Target) {
    let server = target.config("ping_max: 3").start();
    let mut client = server.client();
    server.reload("authorization { token: t }");
    expect_violation(&mut client);
}

fn credentials_sent_to_an_open_server_count_later(target: Target) {
    let server = target.config("ping_max: 3").start();
    let mut client = Login::password("ann", "pw").enter(&server);
    server.reload(users("{user: ann, password: pw, permissions: {publish: a}}"));
    expect_publish_rights(&mut client, "a", "b");
}

fn permissions_apply_to_live_subscriptions(target: Target) {
    let server = target.config(users("{user: ann}")).start();
    let mut client = Login::password("ann", "").enter(&server);
    client.subscribe("secret 1");
    server.reload(users("{user: ann, permissions: {publish: a, subscribe: {deny: secret}}}"));
    client.expect_error("Permissions Violation for Subscription to \"secret\" (sid \"1\")");
    expect_publish_rights(&mut client, "a", "b");
}

fn import_reaches_live_subscriptions(target: Target) {
    let config = |imports| {
        format!(
            "accounts {{ A {{ users: [{{user: ann}}], exports: [{{stream: news}}] }}, B {{ users: [{{user: bob}}], imports: [{imports}] }} }}"
        )
    };
    let server = target.config(config("")).start();
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| Login::password(name, "").enter(&server));
    bob.subscribe("news 1");
    for (imports, expected) in [("{stream: {account: A, subject: news}}", 1), ("", 0)] {
        server.reload(config(imports));
        ann.publish("news", "");
        ann.barrier();
        assert_eq!(bob.drain().len(), expected);
    }
}

fn lowered_account_limit_closes_the_newest(target: Target) {
    let config = |max| {
        format!("accounts {{ A {{ users: [{{user: ann}}], limits: {{max_connections: {max}}} }} }}")
    };
    let server = target.config(config(3)).start();
    let [mut oldest, second, third] = [(); 3].map(|()| Login::password("ann", "").enter(&server));
    server.reload(config(1));
    for mut client in [second, third] {
        expect_end(&mut client, "maximum account active connections exceeded");
    }
    oldest.barrier();
}

fn preloaded_revocation_applies(target: Target) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let server = operator.start(target, &[operator.account(&account, json!({}))]);
    let mut client = user(&account, json!({})).enter(&server);
    let revoking = json!({"nats": {"revocations": {"*": now()}}});
    server.reload(operator.config("MEMORY", &[operator.account(&account, revoking)]));
    expect_end(&mut client, "User Authentication Revoked");
}
