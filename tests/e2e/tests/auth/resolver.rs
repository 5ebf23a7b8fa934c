//! The full resolver: accounts that are pushed, kept on disk, listed and deleted.

use std::fs;

use natsd_e2e::issuing::{Operator, account_jwt, issue, now};
use natsd_e2e::{Client, Process, Target, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::expect_end;
use crate::issuing::{Administer, user};

on_every_server!(
    pushed_account_works_at_once_and_after_a_kill,
    accounts_are_listed_looked_up_and_packed,
    unsound_account_is_not_stored,
    only_the_operator_deletes_accounts,
    directory_of_plain_jwt_files_is_adopted,
    file_that_is_copied_in_is_found_with_its_exporter,
    requests_from_other_accounts_reach_no_resolver,
);
on_every_runtime!(
    untrusted_account_cannot_replace_a_stored_one,
    update_that_cannot_be_stored_changes_nothing,
    directory_of_a_later_format_is_refused,
    import_that_closes_a_cycle_is_left_out,
    answer_goes_only_where_the_asker_has_business,
);

const FULL: &str =
    "{ type: full, dir: jwt, allow_delete: true, interval: '2m', timeout: '1.9s', limit: 3 }";

struct Resolver {
    server: Process,
    operator: Operator,
    admin: Client,
}

impl Resolver {
    fn start(target: Target) -> Self {
        let operator = Operator::new();
        let server = target.config(operator.config(FULL, &[])).start();
        Self { admin: operator.admin(&server), server, operator }
    }

    fn push(&mut self, jwt: &str) -> Value {
        self.admin.request("$SYS.REQ.CLAIMS.UPDATE", jwt).json()
    }

    /// Pushes an account, which must be accepted, and returns its JWT.
    #[track_caller]
    fn add(&mut self, account: &KeyPair, claims: Value) -> String {
        let jwt = self.operator.account(account, claims);
        let answer = self.push(&jwt);
        assert_eq!(
            answer["data"],
            json!({"account": account.public_key(), "code": 200, "message": "jwt updated"})
        );
        assert!(answer["server"]["id"].is_string());
        jwt
    }

    fn delete(&mut self, signer: &KeyPair, account: &KeyPair) -> Value {
        let claims = json!({"nats": {"accounts": [account.public_key()], "version": 2}});
        let request = issue(signer, &signer.public_key(), claims, json!({}));
        self.admin.request("$SYS.REQ.CLAIMS.DELETE", request).json()
    }
}

fn file_of(account: &KeyPair) -> String {
    format!("jwt/{}.jwt", account.public_key())
}

#[track_caller]
fn assert_refused(answer: &Value, why: &str) {
    assert!(answer["error"]["description"].as_str().is_some_and(|it| it.contains(why)), "{answer}");
}

fn pushed_account_works_at_once_and_after_a_kill(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    let [old, new] = [1000, now()].map(|time| user(&account, json!({"iat": time})));
    old.is_refused(&resolver.server);
    resolver.add(&account, json!({}));
    let mut client = old.enter(&resolver.server);
    resolver.add(&account, json!({"nats": {"revocations": {"*": 1000}}}));
    expect_end(&mut client, "User Authentication Revoked");
    resolver.server.restart();
    old.is_refused(&resolver.server);
    new.enter(&resolver.server);
}

fn accounts_are_listed_looked_up_and_packed(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    let (key, jwt) = (account.public_key(), resolver.add(&account, json!({})));
    let Resolver { admin, operator, .. } = &mut resolver;
    let mut keys = [key.clone(), operator.system.public_key()];
    keys.sort();
    assert_eq!(admin.request("$SYS.REQ.CLAIMS.LIST", "").json()["data"], json!(keys));
    for (key, expected) in [(key.clone(), &*jwt), (KeyPair::new_account().public_key(), "")] {
        assert_eq!(
            admin.request(&format!("$SYS.REQ.ACCOUNT.{key}.CLAIMS.LOOKUP"), "").text(),
            expected
        );
    }
    admin.subscribe("packed 1");
    admin.publish("$SYS.REQ.CLAIMS.PACK packed", "");
    let lines = [(); 3].map(|()| admin.message().text().to_owned());
    assert!(lines.contains(&format!("{key}|{jwt}")) && lines[2].is_empty(), "{lines:?}");
}

fn unsound_account_is_not_stored(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    assert_refused(&resolver.push("junk"), "expected 3 chunks");
    let export = |subject| json!({"subject": subject, "type": "stream"});
    for (nats, why) in [
        (json!({"exports": [export("a")], "limits": {"exports": 0}}), "more exports than allowed"),
        (json!({"exports": [export("a.*"), export("a.b")]}), "already exports"),
        (json!({"mappings": {"a": [{"subject": "b"}, {"subject": "c"}]}}), "jwt validation failed"),
    ] {
        assert_refused(
            &resolver.push(&resolver.operator.account(&account, json!({"nats": nats}))),
            why,
        );
    }
    for _ in 0..2 {
        resolver.add(&KeyPair::new_account(), json!({}));
    }
    assert_refused(
        &resolver.push(&resolver.operator.account(&account, json!({}))),
        "jwt store is full",
    );
    assert!(!resolver.server.path(&file_of(&account)).exists());
}

fn only_the_operator_deletes_accounts(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    resolver.add(&account, json!({}));
    let (signer, system) = (resolver.operator.signer.clone(), resolver.operator.system.clone());
    let mut client = user(&account, json!({})).enter(&resolver.server);
    assert_refused(&resolver.delete(&KeyPair::new_operator(), &account), "not trusted");
    assert_refused(&resolver.delete(&signer, &system), "not allowed to delete system account");
    client.barrier();
    assert_eq!(resolver.delete(&signer, &account)["data"]["message"], "deleted 1 accounts");
    expect_end(&mut client, "Account Authentication Expired");
    assert!(resolver.server.path(&format!("{}.deleted", file_of(&account))).exists());
    resolver.server.restart();
    user(&account, json!({})).is_refused(&resolver.server);
}

fn directory_of_plain_jwt_files_is_adopted(target: Target) {
    let operator = Operator::new();
    let [sound, damaged] = [(); 2].map(|()| KeyPair::new_account());
    let revoking = json!({"iat": 1, "nats": {"revocations": {"*": now()}}});
    let server = target
        .config(operator.config(FULL, &[operator.account(&sound, revoking)]))
        .file(&file_of(&sound), operator.account(&sound, json!({})))
        .file(&file_of(&damaged), &operator.account(&damaged, json!({}))[..100])
        .start();
    // The stored JWT is newer than the preloaded one.
    user(&sound, json!({})).enter(&server);
    user(&damaged, json!({})).is_refused(&server);
}

fn file_that_is_copied_in_is_found_with_its_exporter(target: Target) {
    let Resolver { server, operator, mut admin } = Resolver::start(target);
    let [exporter, importer, other, forged] = [(); 4].map(|()| KeyPair::new_account());
    let exports = json!([{"type": "stream", "subject": "news"}]);
    let imports = json!([{"type": "stream", "subject": "news", "account": exporter.public_key()}]);
    let copy_in = |account, jwt: &str| fs::write(server.path(&file_of(account)), jwt).unwrap();
    copy_in(&exporter, &operator.account(&exporter, json!({"nats": {"exports": exports}})));
    copy_in(&importer, &operator.account(&importer, json!({"nats": {"imports": imports}})));
    let mut subscriber = user(&importer, json!({})).enter(&server);
    subscriber.subscribe("news 1");
    let mut publisher = user(&exporter, json!({})).enter(&server);
    publisher.publish("news", "hi");
    assert_eq!(subscriber.message().text(), "hi");

    let jwt = operator.account(&other, json!({}));
    copy_in(&other, &jwt);
    let lookup = format!("$SYS.REQ.ACCOUNT.{}.CLAIMS.LOOKUP", other.public_key());
    assert_eq!(admin.request(&lookup, "").text(), jwt);

    copy_in(&forged, &account_jwt(&KeyPair::new_operator(), &forged, json!({})));
    user(&forged, json!({})).is_refused(&server);
}

fn requests_from_other_accounts_reach_no_resolver(target: Target) {
    let mut resolver = Resolver::start(target);
    let [account, other] = [(); 2].map(|()| KeyPair::new_account());
    resolver.add(&account, json!({}));
    let mut login = user(&account, json!({}));
    login.fields["no_responders"] = true.into();
    let jwt = resolver.operator.account(&other, json!({}));
    assert!(
        login
            .enter(&resolver.server)
            .request("$SYS.REQ.CLAIMS.UPDATE", jwt)
            .headers
            .contains("503")
    );
}

fn untrusted_account_cannot_replace_a_stored_one(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    let jwt = resolver.add(&account, json!({}));
    assert_refused(
        &resolver.push(&account_jwt(&KeyPair::new_operator(), &account, json!({}))),
        "not trusted",
    );
    assert_eq!(fs::read_to_string(resolver.server.path(&file_of(&account))).unwrap(), jwt);
}

fn update_that_cannot_be_stored_changes_nothing(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    let obstacle = resolver.server.path(&file_of(&account));
    fs::create_dir(&obstacle).unwrap();
    assert_refused(
        &resolver.push(&resolver.operator.account(&account, json!({}))),
        "jwt update resulted in error",
    );
    user(&account, json!({})).is_refused(&resolver.server);
    fs::remove_dir(obstacle).unwrap();
    resolver.add(&account, json!({}));
}

fn directory_of_a_later_format_is_refused(target: Target) {
    let log =
        target.config(Operator::new().config(FULL, &[])).file("jwt/natsd-format", "2").refused();
    assert!(log.contains("a format that this version does not know"), "{log}");
}

fn import_that_closes_a_cycle_is_left_out(target: Target) {
    let mut resolver = Resolver::start(target);
    let [one, other] = [(); 2].map(|()| KeyPair::new_account());
    for (account, exporter) in [(&one, &other), (&other, &one)] {
        let share =
            json!([{"subject": "help", "type": "service", "account": exporter.public_key()}]);
        resolver.add(account, json!({"nats": {"exports": share, "imports": share}}));
    }
    resolver.server.wait_for_log("import forms a cycle");
    let mut client = user(&other, json!({})).enter(&resolver.server);
    client.subscribe("help 1");
    client.publish("help", "");
    assert_eq!(client.drain().len(), 1);
}

fn answer_goes_only_where_the_asker_has_business(target: Target) {
    let Resolver { server, operator, mut admin } = Resolver::start(target);
    admin.subscribe("answer.* 1");
    let rights = json!({
        "pub": {"allow": ["$SYS.REQ.CLAIMS.LIST", "answer.own"]},
        "sub": {"deny": [">"]},
    });
    let mut lister = user(&operator.system, json!({"nats": rights})).enter(&server);
    lister.publish("$SYS.REQ.CLAIMS.LIST answer.foreign", "");
    lister.publish("$SYS.REQ.CLAIMS.LIST answer.own", "");
    assert_eq!(admin.message().subject, "answer.own");
}
