//! Who may connect as a leaf, to which account, and what may cross.

use natsd_e2e::issuing::{Operator, credentials_file, now, user_jwt};
use natsd_e2e::{Process, Target, eventually};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{
    Pair, config, in_both_roles, joined, links, listen, publish_each, settle, subjects, subscriber,
    wait_for_links,
};

in_both_roles!(
    leaf_user_binds_the_link_to_its_account,
    wrong_password_is_logged_at_both_ends,
    hashed_password_token_and_nkey_are_accepted,
    credentials_file_joins_the_account_of_an_operator,
    permissions_of_the_user_hold_both_ways,
    denied_imports_and_exports_do_not_cross,
    queue_subscriber_gets_the_one_subject_that_is_allowed,
    account_takes_no_more_leaves_than_its_limit,
    identity_header_from_a_leaf_is_overwritten,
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

fn leaf_user_binds_the_link_to_its_account(pair: Pair) {
    let block = "authorization { users: [{ user: edge, password: p, account: A }] }";
    let leaf = pair.leaf_at(&pair.url("edge:p@"), TWO_ACCOUNTS, "account: A");
    let (hub, leaf) = joined(pair.hub(TWO_ACCOUNTS, block), leaf);
    for (from, to) in [(&hub, &leaf), (&leaf, &hub)] {
        let (mut inside, mut outside) = (subscriber(to, "> 1"), to.log_in("b", "p"));
        outside.subscribe("> 1");
        settle(from, to);
        let mut stranger = from.log_in("b", "p");
        stranger.publish("of-b", "");
        stranger.barrier();
        publish_each(from, &["of-a"]);
        settle(from, to);
        assert_eq!(subjects(&mut inside), ["of-a"]);
        assert_eq!(subjects(&mut outside), [""; 0]);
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
    for (rest, block, login, keys) in [
        (String::new(), own(&format!("user: u, password: '{HASH}'")), "u:s3cret@", ""),
        (String::new(), own(&format!("nkey: {public}")), "", &*seed),
        (own(&format!("users: [{{ nkey: {public} }}]")), String::new(), "", &*seed),
        (own("token: t0ken"), String::new(), "t0ken@", ""),
    ] {
        let (hub, _leaf) =
            joined(pair.hub(&rest, &block), pair.leaf_at(&pair.url(login), "", keys));
        let _stranger = pair.leaf("", "").start();
        hub.wait_for_log("authentication error");
    }
}

fn credentials_file_joins_the_account_of_an_operator(pair: Pair) {
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let file = |kind: &str| {
        let terms = json!({"nats": {"allowed_connection_types": [kind]}});
        credentials_file(&user_jwt(&account, &key.public_key(), terms), &key)
    };
    let trust = operator.config("MEMORY", &[operator.account(&account, json!({}))]);
    let hub = pair.hub(&trust, "").start();
    let leaf =
        pair.leaf("", "credentials: edge.creds").file("edge.creds", file("STANDARD")).start();
    hub.wait_for_log("authentication error");

    leaf.write_file("edge.creds", file("LEAFNODE"));
    wait_for_links(&hub, 1);
    assert_eq!(links(&hub)[0]["account"], account.public_key());
}

/// The subjects of `sent` that get from the clients of one server to those of the other.
fn crossing(from: &Process, to: &Process, sent: &[&str]) -> Vec<String> {
    let mut all = subscriber(to, "> 1");
    let _literal: Vec<_> = sent.iter().map(|it| subscriber(to, &format!("{it} 1"))).collect();
    settle(from, to);
    publish_each(from, sent);
    settle(from, to);
    subjects(&mut all)
}

fn permissions_of_the_user_hold_both_ways(pair: Pair) {
    let users = users(
        "publish { allow: ['up.>', 'settle.*'], deny: up.secret }
         subscribe { allow: ['down.>', 'settle.*'], deny: down.secret }",
    );
    let (hub, leaf) = joined(pair.hub(&users, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""));
    let (link, sent) =
        (links(&hub)[0]["id"].clone(), ["up.a", "up.secret", "down.a", "down.secret"]);
    assert_eq!(crossing(&leaf, &hub, &sent), ["up.a"]);
    assert_eq!(crossing(&hub, &leaf, &sent), ["down.a"]);
    assert_eq!(links(&hub)[0]["id"], link, "the link was closed for a violation");
}

fn denied_imports_and_exports_do_not_cross(pair: Pair) {
    let leaf = pair.leaf("", "deny_imports: ['of.hub.>'], deny_exports: of.leaf");
    let (hub, leaf) = joined(pair.hub("", ""), leaf);
    assert_eq!(crossing(&leaf, &hub, &["of.leaf", "of.all"]), ["of.all"]);
    assert_eq!(crossing(&hub, &leaf, &["of.hub.a", "of.leaf"]), ["of.leaf"]);
}

fn queue_subscriber_gets_the_one_subject_that_is_allowed(pair: Pair) {
    let users = users("subscribe: [jobs, 'settle.*']");
    let (hub, leaf) = joined(pair.hub(&users, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""));
    let mut member = subscriber(&leaf, "jobs workers 1");
    settle(&hub, &leaf);
    publish_each(&hub, &["jobs"]);
    assert_eq!(member.message().subject, "jobs");
}

fn account_takes_no_more_leaves_than_its_limit(pair: Pair) {
    let accounts = "accounts { A { users: [{ user: u, password: p }], limits { max_leafnodes: 1, max_connections: -1, max_subs: -1, max_payload: -1 } } }";
    let leaf = || pair.leaf_at(&pair.url("u:p@"), "", "");
    let (hub, mut first) = joined(pair.hub(accounts, ""), leaf());
    let second = leaf().start();
    second.wait_for_log("maximum account active connections exceeded");
    assert_eq!(links(&hub).len(), 1);
    first.kill();
    wait_for_links(&second, 1);
}

/// The leaf is in `EDGE`, which imports from `CORE`, where the hub's clients are.
fn sharing(pair: Pair) -> (Process, Process) {
    let accounts = "no_auth_user: core
        accounts {
            CORE { users: [{ user: core }], exports: [{ service: who }, { stream: 'news.>' }] }
            EDGE { users: [{ user: edge, password: p }], imports: [
                { service: { account: CORE, subject: who } }
                { stream: { account: CORE, subject: 'news.>' }, prefix: core }
            ] }
        }";
    joined(pair.hub(accounts, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""))
}

fn settle_in_edge(hub: &Process, leaf: &Process) {
    let mut edge = hub.log_in("edge", "p");
    crate::settle_between(&mut edge, &mut leaf.client());
    crate::settle_between(&mut leaf.client(), &mut edge);
}

fn identity_header_from_a_leaf_is_overwritten(pair: Pair) {
    let (hub, leaf) = sharing(pair);
    let (mut service, mut asker) = (subscriber(&hub, "who 1"), subscriber(&leaf, "inbox 1"));
    settle_in_edge(&hub, &leaf);
    let forged = "NATS/1.0\r\nNats-Request-Info: {\"acc\":\"CORE\"}\r\n\r\n";
    asker.send(format!("HPUB who inbox {0} {0}\r\n{forged}\r\n", forged.len()));
    let request = service.message();
    let told = request.headers.lines().filter_map(|line| line.strip_prefix("Nats-Request-Info: "));
    let accounts: Vec<_> = told.map(|json| json.parse::<Value>().unwrap()["acc"].clone()).collect();
    assert_eq!(accounts, ["EDGE"]);
    service.publish(&request.reply.unwrap(), "you");
    assert_eq!(asker.message().text(), "you");
}

fn exported_stream_reaches_a_subscriber_on_the_leaf(pair: Pair) {
    let (hub, leaf) = sharing(pair);
    let mut readers =
        ["core.news.* 1", "core.> 1", "core.news.a group 1"].map(|it| subscriber(&leaf, it));
    settle_in_edge(&hub, &leaf);
    publish_each(&hub, &["news.a"]);
    settle_in_edge(&hub, &leaf);
    readers.iter_mut().for_each(|reader| assert_eq!(subjects(reader), ["core.news.a"]));
}

#[test]
fn no_auth_user_lets_no_leaf_in() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (hub, leaf) = (pair.hub(TWO_ACCOUNTS, "").start(), pair.leaf("", "").start());
    leaf.wait_for_log("Authorization Violation");
    assert!(links(&hub).is_empty());
}

#[test]
fn damaged_or_missing_credentials_file_is_named_in_the_log() {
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
fn reload_of_the_hub_ends_only_the_links_whose_terms_change() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let file = |rest: &str| config(rest, &listen(pair.port));
    let leaf = pair.leaf_at(&pair.url("edge:p@"), "", "");
    let (hub, leaf) = joined(pair.hub(&users("publish { deny: a }"), ""), leaf);
    let link = links(&hub)[0]["id"].clone();
    hub.reload(file(&(users("publish { deny: a }") + "\nping_max: 9")));
    assert_eq!(crossing(&leaf, &hub, &["a", "b"]), ["b"]);
    assert_eq!(links(&hub)[0]["id"], link);

    hub.reload(file(&users("publish { deny: b }")));
    leaf.wait_for_log("Leafnode connection closed");
    assert_eq!(crossing(&leaf, &hub, &["a", "b"]), ["a"]);
    hub.reload(file(&users("").replace("password: p", "password: q")));
    leaf.wait_for_log("Authorization Violation");
    wait_for_links(&hub, 0);
}

#[test]
fn revoked_user_loses_its_link() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let trust = |changes| operator.config("MEMORY", &[operator.account(&account, changes)]);
    let file = credentials_file(&user_jwt(&account, &key.public_key(), json!({})), &key);
    let leaf = pair.leaf("", "credentials: edge.creds").file("edge.creds", file);
    let (hub, leaf) = joined(pair.hub(&trust(json!({})), ""), leaf);
    let revoked = json!({"nats": {"revocations": {key.public_key(): now()}}});
    hub.reload(config(&trust(revoked), &listen(pair.port)));
    leaf.wait_for_log("User Authentication Revoked");
    wait_for_links(&hub, 0);
}

#[test]
fn link_ends_when_its_user_expires() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let hub = pair.hub(&operator.config("MEMORY", &[operator.account(&account, json!({}))]), "");
    let (hub, leaf) = (hub.start(), pair.leaf("", "credentials: edge.creds").start());
    // A loaded machine may miss one short life, so there is a new one until the link is up.
    eventually("the link is up", || {
        let jwt = user_jwt(&account, &key.public_key(), json!({"exp": now() + 2}));
        leaf.write_file("edge.creds", credentials_file(&jwt, &key));
        !links(&hub).is_empty()
    });
    leaf.wait_for_log("User Authentication Expired");
}

#[test]
fn leaf_that_may_only_respond_does_just_that() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let users = users("publish: 'settle.*', allow_responses: true");
    let (hub, leaf) = joined(pair.hub(&users, ""), pair.leaf_at(&pair.url("edge:p@"), "", ""));
    let (mut service, mut asker) = (subscriber(&leaf, "ask 1"), subscriber(&hub, "inbox.* 1"));
    settle(&hub, &leaf);
    asker.publish("ask inbox.due", "");
    service.message();
    ["inbox.other", "inbox.due", "inbox.due"].iter().for_each(|it| service.publish(it, ""));
    service.barrier();
    settle(&hub, &leaf);
    assert_eq!(subjects(&mut asker), ["inbox.due"]);
}
