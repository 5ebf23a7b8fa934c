//! The effect of reloading auth settings on open connections.

use natsd_e2e::jwt::{Operator, now};
use natsd_e2e::{Target, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::jwt_users::user;
use crate::{
    HASH, Login, OTHER_HASH, SECOND_HASH, expect_auth_violation, expect_error_and_close,
    expect_publish_permissions,
};

on_every_server!(
    changed_password_disconnects_only_that_user,
    removed_or_moved_user_is_disconnected,
    new_bcrypt_hash_is_checked_against_connect_password,
    anonymous_client_is_disconnected_when_auth_is_enabled,
    new_permissions_apply_to_existing_subscriptions,
    import_changes_apply_to_existing_subscriptions,
    revocation_in_resolver_preload_disconnects_user,
);
on_every_runtime!(
    lowered_account_max_connections_closes_newest_clients,
    credentials_sent_before_auth_is_enabled_apply_after_reload
);

fn users(list: &str) -> String {
    format!("authorization {{ users: [{list}] }}")
}

fn changed_password_disconnects_only_that_user(target: Target) {
    let key = KeyPair::new_user();
    let config = users(&format!(
        "{{user: ann, password: old}}, {{user: bob, password: pw}}, {{nkey: {}}}",
        key.public_key()
    ));
    let server = target.config(&config).start();
    let logins = [Login::password("ann", "old"), Login::password("bob", "pw"), Login::nkey(&key)];
    let [mut ann, mut bob, mut nkey_client] = logins.map(|login| login.connect(&server));
    server.reload(config.replace("old", "new"));
    expect_auth_violation(&mut ann);
    bob.barrier();
    nkey_client.barrier();
    Login::password("ann", "new").connect(&server);
}

fn removed_or_moved_user_is_disconnected(target: Target) {
    let before = "accounts { A { users: [{user: ann}, {user: bob}, {user: cy}] }, B { users: [{user: di}] } }";
    let server = target.config(before).start();
    let [ann, bob, mut cy, di] =
        ["ann", "bob", "cy", "di"].map(|name| Login::password(name, "").connect(&server));
    server.reload("accounts { A { users: [{user: cy}] }, C { users: [{user: bob}] } }");
    for mut client in [ann, bob, di] {
        client.expect_closed();
    }
    cy.barrier();
}

fn new_bcrypt_hash_is_checked_against_connect_password(target: Target) {
    let config = |password| users(&format!("{{user: ann, password: '{password}'}}"));
    let server = target.config(config("s3cret")).start();
    let ann = Login::password("ann", "s3cret");
    let mut client = ann.connect(&server);
    for same in [HASH, SECOND_HASH] {
        server.reload(config(same));
        ann.connect(&server);
        client.barrier();
    }
    server.reload(config(OTHER_HASH));
    expect_auth_violation(&mut client);
}

fn anonymous_client_is_disconnected_when_auth_is_enabled(target: Target) {
    let server = target.config("ping_max: 3").start();
    let mut client = server.client();
    server.reload("authorization { token: t }");
    expect_auth_violation(&mut client);
}

fn credentials_sent_before_auth_is_enabled_apply_after_reload(target: Target) {
    let server = target.config("ping_max: 3").start();
    let mut client = Login::password("ann", "pw").connect(&server);
    server.reload(users("{user: ann, password: pw, permissions: {publish: a}}"));
    expect_publish_permissions(&mut client, "a", "b");
}

fn new_permissions_apply_to_existing_subscriptions(target: Target) {
    let server = target.config(users("{user: ann}")).start();
    let mut client = Login::password("ann", "").connect(&server);
    client.subscribe("secret 1");
    server.reload(users("{user: ann, permissions: {publish: a, subscribe: {deny: secret}}}"));
    client.expect_error("Permissions Violation for Subscription to \"secret\" (sid \"1\")");
    expect_publish_permissions(&mut client, "a", "b");
}

fn import_changes_apply_to_existing_subscriptions(target: Target) {
    let config = |imports| {
        format!(
            "accounts {{ A {{ users: [{{user: ann}}], exports: [{{stream: news}}] }}, B {{ users: [{{user: bob}}], imports: [{imports}] }} }}"
        )
    };
    let server = target.config(config("")).start();
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| Login::password(name, "").connect(&server));
    bob.subscribe("news 1");
    for (imports, expected) in [("{stream: {account: A, subject: news}}", 1), ("", 0)] {
        server.reload(config(imports));
        ann.publish("news", "");
        ann.barrier();
        assert_eq!(bob.drain().len(), expected);
    }
}

fn lowered_account_max_connections_closes_newest_clients(target: Target) {
    let config = |max| {
        format!("accounts {{ A {{ users: [{{user: ann}}], limits: {{max_connections: {max}}} }} }}")
    };
    let server = target.config(config(3)).start();
    let [mut oldest, second, third] = [(); 3].map(|()| Login::password("ann", "").connect(&server));
    server.reload(config(1));
    for mut client in [second, third] {
        expect_error_and_close(&mut client, "maximum account active connections exceeded");
    }
    oldest.barrier();
}

fn revocation_in_resolver_preload_disconnects_user(target: Target) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let server = operator.start(target, &[operator.account(&account, json!({}))]);
    let mut client = user(&account, json!({})).connect(&server);
    let revoking = json!({"nats": {"revocations": {"*": now()}}});
    server.reload(operator.config("MEMORY", &[operator.account(&account, revoking)]));
    expect_error_and_close(&mut client, "User Authentication Revoked");
}
