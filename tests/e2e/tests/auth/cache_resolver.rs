//! The cache resolver, and the lookups that it shares with the full resolver. A client of the
//! system account plays the server that has the accounts.

use std::fs;

use natsd_e2e::jwt::{Operator, issue, now};
use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::jwt_users::{OperatorAdmin, user};
use crate::{expect_auth_violation, expect_error_and_close};

on_every_server!(
    looked_up_account_is_cached_and_survives_a_restart,
    oldest_file_is_evicted_at_the_limit_and_its_clients_stay,
    file_is_removed_after_its_ttl_and_looked_up_again,
    only_accounts_in_use_are_updated_and_any_can_be_deleted,
    login_is_refused_when_the_lookup_times_out,
);
on_every_runtime!(
    logins_share_a_lookup_and_other_logins_do_not_wait_for_it,
    lookup_ends_when_every_responder_lacks_the_account,
    update_during_a_lookup_is_not_overwritten_by_its_response,
    made_up_accounts_cause_a_limited_number_of_lookups_at_once,
);

struct Cache {
    operator: Operator,
    server: Process,
    /// Receives the lookups.
    responder: Client,
}

impl Cache {
    fn start(target: Target, settings: &str) -> Self {
        let operator = Operator::new();
        let resolver = format!("{{ type: cache, dir: jwt, timeout: '50s', {settings} }}");
        let server = target.config(operator.config(&resolver, &[])).start();
        Self { responder: responder(&operator, &server), operator, server }
    }

    /// Waits for the lookup of `account`, and returns its reply subject.
    fn expect_lookup(&mut self, account: &KeyPair) -> String {
        let request = self.responder.message();
        assert_eq!(
            request.subject,
            format!("$SYS.REQ.ACCOUNT.{}.CLAIMS.LOOKUP", account.public_key())
        );
        request.reply.unwrap()
    }

    /// Logs in to an account that the server must look up.
    fn log_in(&mut self, account: &KeyPair) -> Client {
        let mut client = user(account, json!({})).send_connect(&self.server);
        let reply = self.expect_lookup(account);
        self.responder.publish(&reply, self.operator.account(account, json!({})));
        client.barrier();
        client
    }

    fn file(&self, account: &KeyPair) -> Option<String> {
        fs::read_to_string(self.server.path(&format!("jwt/{}.jwt", account.public_key()))).ok()
    }

    fn restart(&mut self) {
        self.server.restart();
        self.responder = responder(&self.operator, &self.server);
    }
}

fn responder(operator: &Operator, server: &Process) -> Client {
    let mut client = operator.admin(server);
    client.subscribe("$SYS.REQ.ACCOUNT.*.CLAIMS.LOOKUP lookups");
    client
}

fn looked_up_account_is_cached_and_survives_a_restart(target: Target) {
    let (mut cache, account) = (Cache::start(target, ""), KeyPair::new_account());
    cache.log_in(&account);
    assert!(cache.file(&account).is_some_and(|jwt| jwt.starts_with("eyJ")));
    cache.restart();
    let mut keys = [&account, &cache.operator.system].map(KeyPair::public_key);
    keys.sort();
    assert_eq!(cache.responder.request("$SYS.REQ.CLAIMS.LIST", "").json()["data"], json!(keys));
    user(&account, json!({})).connect(&cache.server);
    cache.responder.barrier();
}

fn oldest_file_is_evicted_at_the_limit_and_its_clients_stay(target: Target) {
    let mut cache = Cache::start(target, "limit: 2");
    let accounts = [(); 3].map(|()| KeyPair::new_account());
    let [mut first, ..] = accounts.each_ref().map(|account| cache.log_in(account));
    eventually("the first file is evicted", || cache.file(&accounts[0]).is_none());
    assert!(cache.file(&cache.operator.system).is_none());
    assert!(accounts[1..].iter().all(|account| cache.file(account).is_some()));
    first.barrier();
    user(&accounts[0], json!({})).connect(&cache.server);
}

fn file_is_removed_after_its_ttl_and_looked_up_again(target: Target) {
    let (mut cache, account) = (Cache::start(target, "ttl: '1s'"), KeyPair::new_account());
    let mut client = cache.log_in(&account);
    eventually("the file is removed", || cache.file(&account).is_none());
    client.barrier();

    let file = format!("jwt/{}.jwt", account.public_key());
    cache.server.write_file(&file, cache.operator.account(&account, json!({})));
    cache.restart();
    eventually("the file that nobody has used is removed", || cache.file(&account).is_none());
    cache.log_in(&account);
}

fn only_accounts_in_use_are_updated_and_any_can_be_deleted(target: Target) {
    let (mut cache, [used, unused]) =
        (Cache::start(target, ""), [(); 2].map(|()| KeyPair::new_account()));
    let mut client = cache.log_in(&used);
    let mut admin = cache.operator.admin(&cache.server);
    for (account, message) in [(&used, "jwt updated cache"), (&unused, "jwt update cache skipped")]
    {
        let jwt = cache.operator.account(account, json!({"name": "new"}));
        assert_eq!(
            admin.request("$SYS.REQ.CLAIMS.UPDATE", &jwt).json()["data"]["message"],
            message
        );
        assert_eq!(cache.file(account), message.contains("updated").then_some(jwt));
    }
    let signer = &cache.operator.signer;
    let claims = json!({"nats": {"accounts": [used.public_key()], "version": 2}});
    let request = issue(signer, &signer.public_key(), claims, json!({}));
    let response = admin.request("$SYS.REQ.CLAIMS.DELETE", request).json();
    assert_eq!(response["data"]["message"], "deleted 1 accounts");
    expect_error_and_close(&mut client, "Account Authentication Expired");
    assert_eq!(cache.file(&used), None);
}

fn login_is_refused_when_the_lookup_times_out(target: Target) {
    let (mut cache, account) = (Cache::start(target, "timeout: '100ms'"), KeyPair::new_account());
    user(&account, json!({})).expect_rejected(&cache.server);
    cache.expect_lookup(&account);
    cache.server.wait_for_log("fetching jwt timed out");
}

fn logins_share_a_lookup_and_other_logins_do_not_wait_for_it(target: Target) {
    let (mut cache, account) = (Cache::start(target, ""), KeyPair::new_account());
    let login = user(&account, json!({}));
    let clients = Vec::from_iter((0..50).map(|_| login.send_connect(&cache.server)));
    let reply = cache.expect_lookup(&account);
    cache.log_in(&KeyPair::new_account());
    cache.responder.publish(&reply, cache.operator.account(&account, json!({})));
    clients.into_iter().for_each(|mut client| client.barrier());
    cache.responder.barrier();
}

fn lookup_ends_when_every_responder_lacks_the_account(target: Target) {
    let mut cache = Cache::start(target, "timeout: '1h'");
    let mut second = responder(&cache.operator, &cache.server);
    for is_found in [true, false] {
        let account = KeyPair::new_account();
        let mut client = user(&account, json!({})).send_connect(&cache.server);
        let reply = cache.expect_lookup(&account);
        cache.responder.publish(&reply, "");
        cache.responder.barrier();
        second.message();
        if is_found {
            second.publish(&reply, cache.operator.account(&account, json!({})));
            client.barrier();
        } else {
            second.publish(&reply, "");
            expect_auth_violation(&mut client);
        }
    }
}

fn update_during_a_lookup_is_not_overwritten_by_its_response(target: Target) {
    let (mut cache, account) = (Cache::start(target, ""), KeyPair::new_account());
    let mut client = user(&account, json!({})).send_connect(&cache.server);
    let reply = cache.expect_lookup(&account);
    let revoking = cache.operator.account(&account, json!({"nats": {"revocations": {"*": now()}}}));
    cache.responder.request("$SYS.REQ.CLAIMS.UPDATE", &revoking);
    expect_auth_violation(&mut client);
    cache.responder.publish(&reply, cache.operator.account(&account, json!({})));
    cache.responder.request("$SYS.REQ.CLAIMS.LIST", "");
    user(&account, json!({})).expect_rejected(&cache.server);
    assert_eq!(cache.file(&account), Some(revoking));
}

fn made_up_accounts_cause_a_limited_number_of_lookups_at_once(target: Target) {
    let mut cache = Cache::start(target, "timeout: '1h'");
    let log_in = |server| user(&KeyPair::new_account(), json!({})).send_connect(server);
    let _running = Vec::from_iter((0..128).map(|_| log_in(&cache.server)));
    (0..128).for_each(|_| drop(cache.responder.message()));
    expect_auth_violation(&mut log_in(&cache.server));
    cache.server.wait_for_log("too many accounts are being fetched");
    cache.responder.barrier();
}
