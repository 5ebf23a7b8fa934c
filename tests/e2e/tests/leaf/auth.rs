//! Leaf authentication, account binding and permissions.

use natsd_e2e::jwt::{Operator, credentials_file, now, user_jwt};
use natsd_e2e::{Process, Target, eventually};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{
    Pair, config, in_both_roles, links, listen, publish_each, start_connected, subjects,
    subscriber, sync, wait_for_links,
};

in_both_roles!(
    leaf_connection_is_bound_to_account_of_its_user,
    wrong_password_is_logged_at_both_ends,
    hashed_password_token_and_nkey_are_accepted,
    creds_file_binds_leaf_to_operator_mode_account,
    leaf_user_permissions_apply_in_both_directions,
    deny_imports_and_deny_exports_block_messages,
    subscribe_permission_allows_queue_subscription_on_leaf,
    account_max_leafnodes_is_enforced,
    request_info_header_from_leaf_is_overwritten,
    exported_stream_reaches_a_subscriber_on_the_leaf,
);

/// A bcrypt hash of `s3cret`.
const HASH: &str = "$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu";

/// Clients without credentials are in `A`, and the user `b` is in `B`.
const TWO_ACCOUNTS: &str = "no_auth_user: a
    accounts { A { users: [{ user: a }] }, B { users: [{ user: b, password: p }] } }";

/// Two users of the global account, of which `edge` has `permissions`.
fn users(permissions: &str) -> String {
    format!(
        "no_auth_user: a
         authorization {{ users: [
            {{ user: a }}, {{ user: edge, password: p, permissions {{ {permissions} }} }}
         ] }}"
    )
}

fn leaf_connection_is_bound_to_account_of_its_user(pair: Pair) {
    let block = "authorization { users: [{ user: edge, password: p, account: A }] }";
    let leaf = pair.leaf_at(&pair.url("edge:p@"), TWO_ACCOUNTS, "account: A");
    let (hub, leaf) = start_connected(pair.hub(TWO_ACCOUNTS, block), leaf);
    for (from, to) in [(&hub, &leaf), (&leaf, &hub)] {
        let (mut same_account, mut other_account) = (subscriber(to, "> 1"), to.log_in("b", "p"));
        other_account.subscribe("> 1");
        sync(from, to);
        let mut other_publisher = from.log_in("b", "p");
        other_publisher.publish("of-b", "");
        other_publisher.barrier();
        publish_each(from, &["of-a"]);
        sync(from, to);
        assert_eq!(subjects(&mut same_account), ["of-a"]);
        assert_eq!(subjects(&mut other_account), [""; 0]);
    }
}

fn wrong_password_is_logged_at_both_ends(pair: Pair) {
    let hub = pair.hub("", "authorization { user: edge, password: right }").start();
    let leaf = pair.leaf_at(&pair.url("edge:hunter2@"), "debug: true", "").start();
    hub.wait_for_log("authentication error");
    assert!(leaf.wait_for_log("Leafnode Error").contains("Authorization Violation"));
    assert!(links(&hub).is_empty() && !(hub.log() + &leaf.log()).contains("hunter2"));
}

fn hashed_password_token_and_nkey_are_accepted(pair: Pair) {
    let key = KeyPair::new_user();
    let (public, seed) = (key.public_key(), format!("nkey: {}", key.seed().unwrap()));
    let own = |keys: &str| format!("authorization {{ {keys} }}");
    for (top_level, block, login, keys) in [
        (String::new(), own(&format!("user: u, password: '{HASH}'")), "u:s3cret@", ""),
        (String::new(), own(&format!("nkey: {public}")), "", &*seed),
        (own(&format!("users: [{{ nkey: {public} }}]")), String::new(), "", &*seed),
        (own("token: t0ken"), String::new(), "t0ken@", ""),
    ] {
        let (hub, _leaf) =
            start_connected(pair.hub(&top_level, &block), pair.leaf_at(&pair.url(login), "", keys));
        let _anonymous = pair.leaf("", "").start();
        hub.wait_for_log("authentication error");
    }
}

fn creds_file_binds_leaf_to_operator_mode_account(pair: Pair) {
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let file = |kind: &str| {
        let claims = json!({"nats": {"allowed_connection_types": [kind]}});
        credentials_file(&user_jwt(&account, &key.public_key(), claims), &key)
    };
    let operator_config = operator.config("MEMORY", &[operator.account(&account, json!({}))]);
    let hub = pair.hub(&operator_config, "").start();
    let leaf =
        pair.leaf("", "credentials: edge.creds").file("edge.creds", file("STANDARD")).start();
    hub.wait_for_log("authentication error");

    leaf.write_file("edge.creds", file("LEAFNODE"));
    wait_for_links(&hub, 1);
    assert_eq!(links(&hub)[0]["account"], account.public_key());
}

/// Publishes to each of `sent` on `from`, and returns the subjects that a subscriber on `to`
/// receives.
fn delivered_subjects(from: &Process, to: &Process, sent: &[&str]) -> Vec<String> {
    let mut all = subscriber(to, "> 1");
    let _literal: Vec<_> = sent.iter().map(|it| subscriber(to, &format!("{it} 1"))).collect();
    sync(from, to);
    publish_each(from, sent);
    sync(from, to);
    subjects(&mut all)
}

fn leaf_user_permissions_apply_in_both_directions(pair: Pair) {
    let users = users(
        "publish { allow: ['up.>', 'settle.*'], deny: up.secret }
         subscribe { allow: ['down.>', 'settle.*'], deny: down.secret }",
    );
    let (hub, leaf) =
        start_connected(pair.hub(&users, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""));
    let (link, sent) =
        (links(&hub)[0]["id"].clone(), ["up.a", "up.secret", "down.a", "down.secret"]);
    assert_eq!(delivered_subjects(&leaf, &hub, &sent), ["up.a"]);
    assert_eq!(delivered_subjects(&hub, &leaf, &sent), ["down.a"]);
    assert_eq!(links(&hub)[0]["id"], link, "the link was closed for a violation");
}

fn deny_imports_and_deny_exports_block_messages(pair: Pair) {
    let leaf = pair.leaf("", "deny_imports: ['of.hub.>'], deny_exports: of.leaf");
    let (hub, leaf) = start_connected(pair.hub("", ""), leaf);
    assert_eq!(delivered_subjects(&leaf, &hub, &["of.leaf", "of.all"]), ["of.all"]);
    assert_eq!(delivered_subjects(&hub, &leaf, &["of.hub.a", "of.leaf"]), ["of.leaf"]);
}

fn subscribe_permission_allows_queue_subscription_on_leaf(pair: Pair) {
    let users = users("subscribe: [jobs, 'settle.*']");
    let (hub, leaf) =
        start_connected(pair.hub(&users, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""));
    let mut member = subscriber(&leaf, "jobs workers 1");
    sync(&hub, &leaf);
    publish_each(&hub, &["jobs"]);
    assert_eq!(member.message().subject, "jobs");
}

fn account_max_leafnodes_is_enforced(pair: Pair) {
    let accounts = "accounts { A { users: [{ user: u, password: p }], limits { max_leafnodes: 1, max_connections: -1, max_subs: -1, max_payload: -1 } } }";
    let leaf = || pair.leaf_at(&pair.url("u:p@"), "", "");
    let (hub, mut first) = start_connected(pair.hub(accounts, ""), leaf());
    let second = leaf().start();
    second.wait_for_log("maximum account active connections exceeded");
    assert_eq!(links(&hub).len(), 1);
    first.kill();
    wait_for_links(&second, 1);
}

/// A hub and a leaf. The leaf is bound to `EDGE`, which imports from `CORE`, the account of the
/// hub's clients.
fn start_with_imports(pair: Pair) -> (Process, Process) {
    let accounts = "no_auth_user: core
        accounts {
            CORE { users: [{ user: core }], exports: [{ service: who }, { stream: 'news.>' }] }
            EDGE { users: [{ user: edge, password: p }], imports: [
                { service: { account: CORE, subject: who } }
                { stream: { account: CORE, subject: 'news.>' }, prefix: core }
            ] }
        }";
    start_connected(pair.hub(accounts, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""))
}

fn sync_edge_account(hub: &Process, leaf: &Process) {
    let mut edge = hub.log_in("edge", "p");
    crate::wait_for_delivery(&mut edge, &mut leaf.client());
    crate::wait_for_delivery(&mut leaf.client(), &mut edge);
}

fn request_info_header_from_leaf_is_overwritten(pair: Pair) {
    let (hub, leaf) = start_with_imports(pair);
    let (mut service, mut requester) = (subscriber(&hub, "who 1"), subscriber(&leaf, "inbox 1"));
    sync_edge_account(&hub, &leaf);
    let forged = "NATS/1.0\r\nNats-Request-Info: {\"acc\":\"CORE\"}\r\n\r\n";
    requester.send(format!("HPUB who inbox {0} {0}\r\n{forged}\r\n", forged.len()));
    let request = service.message();
    let request_infos =
        request.headers.lines().filter_map(|line| line.strip_prefix("Nats-Request-Info: "));
    let accounts: Vec<_> =
        request_infos.map(|json| json.parse::<Value>().unwrap()["acc"].clone()).collect();
    assert_eq!(accounts, ["EDGE"]);
    service.publish(&request.reply.unwrap(), "you");
    assert_eq!(requester.message().text(), "you");
}

fn exported_stream_reaches_a_subscriber_on_the_leaf(pair: Pair) {
    let (hub, leaf) = start_with_imports(pair);
    let mut readers =
        ["core.news.* 1", "core.> 1", "core.news.a group 1"].map(|it| subscriber(&leaf, it));
    sync_edge_account(&hub, &leaf);
    publish_each(&hub, &["news.a"]);
    sync_edge_account(&hub, &leaf);
    readers.iter_mut().for_each(|reader| assert_eq!(subjects(reader), ["core.news.a"]));
}

#[test]
fn no_auth_user_does_not_apply_to_leaves() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (hub, leaf) = (pair.hub(TWO_ACCOUNTS, "").start(), pair.leaf("", "").start());
    leaf.wait_for_log("Authorization Violation");
    assert!(links(&hub).is_empty());
}

#[test]
fn malformed_or_missing_creds_file_is_logged() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (_hub, leaf) = (pair.hub("", "").start(), pair.leaf("", "creds: edge.creds").start());
    leaf.wait_for_log("Credentials file \"edge.creds\": No such file");
    leaf.write_file(
        "edge.creds",
        "---BEGIN A---\njwt\n---END---\n---BEGIN B---\nSUhunter2\n---END---\n",
    );
    leaf.wait_for_log("Credentials file \"edge.creds\": malformed seed");
    assert!(!leaf.log().contains("hunter2"));
}

#[test]
fn hub_reload_closes_leaf_only_if_its_permissions_or_password_change() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let file = |top_level: &str| config(top_level, &listen(pair.port));
    let leaf = pair.leaf_at(&pair.url("edge:p@"), "", "");
    let (hub, leaf) = start_connected(pair.hub(&users("publish { deny: a }"), ""), leaf);
    let link = links(&hub)[0]["id"].clone();
    hub.reload(file(&(users("publish { deny: a }") + "\nping_max: 9")));
    assert_eq!(delivered_subjects(&leaf, &hub, &["a", "b"]), ["b"]);
    assert_eq!(links(&hub)[0]["id"], link);

    hub.reload(file(&users("publish { deny: b }")));
    leaf.wait_for_log("Leafnode connection closed");
    assert_eq!(delivered_subjects(&leaf, &hub, &["a", "b"]), ["a"]);
    hub.reload(file(&users("").replace("password: p", "password: q")));
    leaf.wait_for_log("Authorization Violation");
    wait_for_links(&hub, 0);
}

#[test]
fn revocation_closes_leaf_connection() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let operator_config =
        |changes| operator.config("MEMORY", &[operator.account(&account, changes)]);
    let file = credentials_file(&user_jwt(&account, &key.public_key(), json!({})), &key);
    let leaf = pair.leaf("", "credentials: edge.creds").file("edge.creds", file);
    let (hub, leaf) = start_connected(pair.hub(&operator_config(json!({})), ""), leaf);
    let revoked = json!({"nats": {"revocations": {key.public_key(): now()}}});
    hub.reload(config(&operator_config(revoked), &listen(pair.port)));
    leaf.wait_for_log("User Authentication Revoked");
    wait_for_links(&hub, 0);
}

#[test]
fn user_expiry_closes_leaf_connection() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let hub = pair.hub(&operator.config("MEMORY", &[operator.account(&account, json!({}))]), "");
    let (hub, leaf) = (hub.start(), pair.leaf("", "credentials: edge.creds").start());
    // On a loaded machine a JWT may expire before the leaf connects, so keep issuing new ones.
    eventually("the link is up", || {
        let jwt = user_jwt(&account, &key.public_key(), json!({"exp": now() + 2}));
        leaf.write_file("edge.creds", credentials_file(&jwt, &key));
        !links(&hub).is_empty()
    });
    leaf.wait_for_log("User Authentication Expired");
}

#[test]
fn allow_responses_limits_leaf_to_one_reply() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let users = users("publish: 'settle.*', allow_responses: true");
    let (hub, leaf) =
        start_connected(pair.hub(&users, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""));
    let (mut service, mut requester) = (subscriber(&leaf, "ask 1"), subscriber(&hub, "inbox.* 1"));
    sync(&hub, &leaf);
    requester.publish("ask inbox.due", "");
    service.message();
    ["inbox.other", "inbox.due", "inbox.due"].iter().for_each(|it| service.publish(it, ""));
    service.barrier();
    sync(&hub, &leaf);
    assert_eq!(subjects(&mut requester), ["inbox.due"]);
}
