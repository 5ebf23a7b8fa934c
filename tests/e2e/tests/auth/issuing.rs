//! Logins as the users that an operator issues.

use natsd_e2e::issuing::{Operator, issue, user_jwt};
use natsd_e2e::{Client, Process};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::Login;

pub(crate) fn user(issuer: &KeyPair, changes: Value) -> Login {
    let key = KeyPair::new_user();
    Login::of(json!({"jwt": user_jwt(issuer, &key.public_key(), changes)})).signed_by(&key)
}

/// A user that sets nothing itself, from a scoped signing key of `account`.
pub(crate) fn scoped_user(signer: &KeyPair, account: &KeyPair, name: &str, tags: &[&str]) -> Login {
    let key = KeyPair::new_user();
    let nats =
        json!({"type": "user", "version": 2, "issuer_account": account.public_key(), "tags": tags});
    let jwt = issue(signer, &key.public_key(), json!({"name": name, "nats": nats}), json!({}));
    Login::of(json!({"jwt": jwt})).signed_by(&key)
}

/// What an operator does through its system account.
pub(crate) trait Administer {
    fn admin(&self, server: &Process) -> Client;

    /// Changes an account that the server has.
    fn update(&self, server: &Process, account: &KeyPair, changes: Value);
}

impl Administer for Operator {
    fn admin(&self, server: &Process) -> Client {
        user(&self.system, json!({})).enter(server)
    }

    #[track_caller]
    fn update(&self, server: &Process, account: &KeyPair, changes: Value) {
        let subject = format!("$SYS.REQ.ACCOUNT.{}.CLAIMS.UPDATE", account.public_key());
        let answer = self.admin(server).request(&subject, self.account(account, changes)).json();
        assert_eq!(answer["data"]["message"], "jwt updated", "{answer}");
    }
}
