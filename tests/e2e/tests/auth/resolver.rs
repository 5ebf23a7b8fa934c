//! The full resolver: pushing, storing, listing and deleting account JWTs.

use std::fs;

use natsd_e2e::jwt::{Operator, account_jwt, issue, now};
use natsd_e2e::{Client, Process, Target, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::expect_error_and_close;
use crate::jwt_users::{OperatorAdmin, user};

on_every_server!(
    pushed_account_applies_immediately_and_survives_restart,
    claims_list_lookup_and_pack_return_stored_accounts,
    invalid_or_over_limit_account_jwt_is_not_stored,
    claims_delete_requires_operator_signature,
    existing_jwt_files_are_loaded_at_startup,
    jwt_file_added_at_runtime_is_loaded_with_its_exporter,
    claims_update_outside_system_account_has_no_responders,
);
on_every_runtime!(
    untrusted_account_cannot_replace_a_stored_one,
    failed_jwt_write_leaves_account_unknown,
    newer_directory_format_fails_startup,
    import_that_forms_cycle_is_skipped,
    reply_is_sent_only_to_permitted_reply_subject,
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
        let response = self.push(&jwt);
        assert_eq!(
            response["data"],
            json!({"account": account.public_key(), "code": 200, "message": "jwt updated"})
        );
        assert!(response["server"]["id"].is_string());
        jwt
    }

    fn delete(&mut self, signer: &KeyPair, account: &KeyPair) -> Value {
        let claims = json!({"nats": {"accounts": [account.public_key()], "version": 2}});
        let request = issue(signer, &signer.public_key(), claims, json!({}));
        self.admin.request("$SYS.REQ.CLAIMS.DELETE", request).json()
    }
}

fn jwt_path(account: &KeyPair) -> String {
    format!("jwt/{}.jwt", account.public_key())
}

#[track_caller]
fn assert_error(response: &Value, reason: &str) {
    assert!(
        response["error"]["description"].as_str().is_some_and(|it| it.contains(reason)),
        "{response}"
    );
}

fn pushed_account_applies_immediately_and_survives_restart(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    let [old, new] = [1000, now()].map(|time| user(&account, json!({"iat": time})));
    old.expect_rejected(&resolver.server);
    resolver.add(&account, json!({}));
    let mut client = old.connect(&resolver.server);
    resolver.add(&account, json!({"nats": {"revocations": {"*": 1000}}}));
    expect_error_and_close(&mut client, "User Authentication Revoked");
    resolver.server.restart();
    old.expect_rejected(&resolver.server);
    new.connect(&resolver.server);
}

fn claims_list_lookup_and_pack_return_stored_accounts(target: Target) {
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

fn invalid_or_over_limit_account_jwt_is_not_stored(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    assert_error(&resolver.push("junk"), "expected 3 chunks");
    let export = |subject| json!({"subject": subject, "type": "stream"});
    for (nats, reason) in [
        (json!({"exports": [export("a")], "limits": {"exports": 0}}), "more exports than allowed"),
        (json!({"exports": [export("a.*"), export("a.b")]}), "already exports"),
        (json!({"mappings": {"a": [{"subject": "b"}, {"subject": "c"}]}}), "jwt validation failed"),
    ] {
        assert_error(
            &resolver.push(&resolver.operator.account(&account, json!({"nats": nats}))),
            reason,
        );
    }
    for _ in 0..2 {
        resolver.add(&KeyPair::new_account(), json!({}));
    }
    assert_error(
        &resolver.push(&resolver.operator.account(&account, json!({}))),
        "jwt store is full",
    );
    assert!(!resolver.server.path(&jwt_path(&account)).exists());
}

fn claims_delete_requires_operator_signature(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    resolver.add(&account, json!({}));
    let (signer, system) = (resolver.operator.signer.clone(), resolver.operator.system.clone());
    let mut client = user(&account, json!({})).connect(&resolver.server);
    assert_error(&resolver.delete(&KeyPair::new_operator(), &account), "not trusted");
    assert_error(&resolver.delete(&signer, &system), "not allowed to delete system account");
    client.barrier();
    assert_eq!(resolver.delete(&signer, &account)["data"]["message"], "deleted 1 accounts");
    expect_error_and_close(&mut client, "Account Authentication Expired");
    assert!(resolver.server.path(&format!("{}.deleted", jwt_path(&account))).exists());
    resolver.server.restart();
    user(&account, json!({})).expect_rejected(&resolver.server);
}

fn existing_jwt_files_are_loaded_at_startup(target: Target) {
    let operator = Operator::new();
    let [valid, damaged] = [(); 2].map(|()| KeyPair::new_account());
    let revoking = json!({"iat": 1, "nats": {"revocations": {"*": now()}}});
    let server = target
        .config(operator.config(FULL, &[operator.account(&valid, revoking)]))
        .file(&jwt_path(&valid), operator.account(&valid, json!({})))
        .file(&jwt_path(&damaged), &operator.account(&damaged, json!({}))[..100])
        .start();
    // The stored JWT is newer than the preloaded one.
    user(&valid, json!({})).connect(&server);
    user(&damaged, json!({})).expect_rejected(&server);
}

fn jwt_file_added_at_runtime_is_loaded_with_its_exporter(target: Target) {
    let Resolver { server, operator, mut admin } = Resolver::start(target);
    let [exporter, importer, other, forged] = [(); 4].map(|()| KeyPair::new_account());
    let exports = json!([{"type": "stream", "subject": "news"}]);
    let imports = json!([{"type": "stream", "subject": "news", "account": exporter.public_key()}]);
    let copy_in = |account, jwt: &str| fs::write(server.path(&jwt_path(account)), jwt).unwrap();
    copy_in(&exporter, &operator.account(&exporter, json!({"nats": {"exports": exports}})));
    copy_in(&importer, &operator.account(&importer, json!({"nats": {"imports": imports}})));
    let mut subscriber = user(&importer, json!({})).connect(&server);
    subscriber.subscribe("news 1");
    let mut publisher = user(&exporter, json!({})).connect(&server);
    publisher.publish("news", "hi");
    assert_eq!(subscriber.message().text(), "hi");

    let jwt = operator.account(&other, json!({}));
    copy_in(&other, &jwt);
    let lookup = format!("$SYS.REQ.ACCOUNT.{}.CLAIMS.LOOKUP", other.public_key());
    assert_eq!(admin.request(&lookup, "").text(), jwt);

    copy_in(&forged, &account_jwt(&KeyPair::new_operator(), &forged, json!({})));
    user(&forged, json!({})).expect_rejected(&server);
}

fn claims_update_outside_system_account_has_no_responders(target: Target) {
    let mut resolver = Resolver::start(target);
    let [account, other] = [(); 2].map(|()| KeyPair::new_account());
    resolver.add(&account, json!({}));
    let mut login = user(&account, json!({}));
    login.fields["no_responders"] = true.into();
    let jwt = resolver.operator.account(&other, json!({}));
    assert!(
        login
            .connect(&resolver.server)
            .request("$SYS.REQ.CLAIMS.UPDATE", jwt)
            .headers
            .contains("503")
    );
}

fn untrusted_account_cannot_replace_a_stored_one(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    let jwt = resolver.add(&account, json!({}));
    assert_error(
        &resolver.push(&account_jwt(&KeyPair::new_operator(), &account, json!({}))),
        "not trusted",
    );
    assert_eq!(fs::read_to_string(resolver.server.path(&jwt_path(&account))).unwrap(), jwt);
}

fn failed_jwt_write_leaves_account_unknown(target: Target) {
    let (mut resolver, account) = (Resolver::start(target), KeyPair::new_account());
    let obstacle = resolver.server.path(&jwt_path(&account));
    fs::create_dir(&obstacle).unwrap();
    assert_error(
        &resolver.push(&resolver.operator.account(&account, json!({}))),
        "jwt update resulted in error",
    );
    user(&account, json!({})).expect_rejected(&resolver.server);
    fs::remove_dir(obstacle).unwrap();
    resolver.add(&account, json!({}));
}

fn newer_directory_format_fails_startup(target: Target) {
    let log = target
        .config(Operator::new().config(FULL, &[]))
        .file("jwt/natsd-format", "2")
        .expect_startup_failure();
    assert!(log.contains("a format that this version does not know"), "{log}");
}

fn import_that_forms_cycle_is_skipped(target: Target) {
    let mut resolver = Resolver::start(target);
    let [one, other] = [(); 2].map(|()| KeyPair::new_account());
    for (account, exporter) in [(&one, &other), (&other, &one)] {
        let share =
            json!([{"subject": "help", "type": "service", "account": exporter.public_key()}]);
        resolver.add(account, json!({"nats": {"exports": share, "imports": share}}));
    }
    resolver.server.wait_for_log("import forms a cycle");
    let mut client = user(&other, json!({})).connect(&resolver.server);
    client.subscribe("help 1");
    client.publish("help", "");
    assert_eq!(client.drain().len(), 1);
}

fn reply_is_sent_only_to_permitted_reply_subject(target: Target) {
    let Resolver { server, operator, mut admin } = Resolver::start(target);
    admin.subscribe("answer.* 1");
    let permissions = json!({
        "pub": {"allow": ["$SYS.REQ.CLAIMS.LIST", "answer.own"]},
        "sub": {"deny": [">"]},
    });
    let mut lister = user(&operator.system, json!({"nats": permissions})).connect(&server);
    lister.publish("$SYS.REQ.CLAIMS.LIST answer.foreign", "");
    lister.publish("$SYS.REQ.CLAIMS.LIST answer.own", "");
    assert_eq!(admin.message().subject, "answer.own");
}
