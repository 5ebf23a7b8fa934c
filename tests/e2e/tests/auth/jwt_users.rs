//! Logins with user JWTs, and account updates, for operator mode.

use natsd_e2e::jwt::{Operator, issue, user_jwt};
use natsd_e2e::{Client, Process};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::Login;

pub(crate) fn user(issuer: &KeyPair, overrides: Value) -> Login {
    let key = KeyPair::new_user();
    Login::new(json!({"jwt": user_jwt(issuer, &key.public_key(), overrides)})).signed_by(&key)
}

/// A user with no permissions or limits of its own, issued by a scoped signing key of `account`.
pub(crate) fn scoped_user(signer: &KeyPair, account: &KeyPair, name: &str, tags: &[&str]) -> Login {
    let key = KeyPair::new_user();
    let nats =
        json!({"type": "user", "version": 2, "issuer_account": account.public_key(), "tags": tags});
    let jwt = issue(signer, &key.public_key(), json!({"name": name, "nats": nats}), json!({}));
    Login::new(json!({"jwt": jwt})).signed_by(&key)
}

/// Operator actions that go through the system account.
pub(crate) trait OperatorAdmin {
    fn admin(&self, server: &Process) -> Client;

    /// Pushes a new JWT for an account that the server already has.
    fn update(&self, server: &Process, account: &KeyPair, overrides: Value);
}

impl OperatorAdmin for Operator {
    fn admin(&self, server: &Process) -> Client {
        user(&self.system, json!({})).connect(server)
    }

    #[track_caller]
    fn update(&self, server: &Process, account: &KeyPair, overrides: Value) {
        let subject = format!("$SYS.REQ.ACCOUNT.{}.CLAIMS.UPDATE", account.public_key());
        let response =
            self.admin(server).request(&subject, self.account(account, overrides)).json();
        assert_eq!(response["data"]["message"], "jwt updated", "{response}");
    }
}
