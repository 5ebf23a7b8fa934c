//! Operators, accounts and users, with JWTs as `nsc` makes them.

use std::time::{SystemTime, UNIX_EPOCH};

use data_encoding::BASE64URL_NOPAD;
use natsd_e2e::{Client, Process, Target};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{Login, PATIENT};

pub(crate) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A JWT about `subject`, with `changes` merged over `usual`.
pub(crate) fn issue(issuer: &KeyPair, subject: &str, mut usual: Value, changes: Value) -> String {
    let id = fastrand::u64(..).to_string();
    let common = json!({"jti": id, "iat": now() - 60, "iss": issuer.public_key(), "sub": subject});
    merge(&mut usual, common);
    merge(&mut usual, changes);
    let is_first_version = usual.get("type").is_some();
    let algorithm = if is_first_version { "ed25519" } else { "ed25519-nkey" };
    let [header, payload] = [json!({"typ": "JWT", "alg": algorithm}), usual]
        .map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes()));
    let start = format!("{header}.{payload}");
    let signature = issuer.sign(if is_first_version { &payload } else { &start }.as_bytes());
    format!("{start}.{}", BASE64URL_NOPAD.encode(&signature.unwrap()))
}

pub(crate) fn claims_of(jwt: &str) -> Value {
    let payload = jwt.split('.').nth(1).expect("a JWT has a payload");
    serde_json::from_slice(&BASE64URL_NOPAD.decode(payload.as_bytes()).unwrap()).unwrap()
}

fn merge(into: &mut Value, changes: Value) {
    match changes {
        Value::Object(fields) => {
            fields.into_iter().for_each(|(key, new)| merge(&mut into[key], new))
        }
        other => *into = other,
    }
}

pub(crate) fn user_jwt(issuer: &KeyPair, subject: &str, changes: Value) -> String {
    let usual =
        json!({"nats": {"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}});
    issue(issuer, subject, usual, changes)
}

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

pub(crate) fn account_jwt(issuer: &KeyPair, account: &KeyPair, changes: Value) -> String {
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "imports": -1, "exports": -1, "wildcards": true,
        "conn": -1, "leaf": -1,
    });
    let usual = json!({"nats": {"type": "account", "version": 2, "limits": limits}});
    issue(issuer, &account.public_key(), usual, changes)
}

pub(crate) struct Operator {
    pub(crate) key: KeyPair,
    /// What signs its accounts.
    pub(crate) signer: KeyPair,
    pub(crate) system: KeyPair,
    pub(crate) jwt: String,
}

impl Operator {
    pub(crate) fn new() -> Self {
        Self::with(json!({}))
    }

    pub(crate) fn with(changes: Value) -> Self {
        let (key, signer) = (KeyPair::new_operator(), KeyPair::new_operator());
        let system = KeyPair::new_account();
        let usual = json!({"name": "O", "nats": {
            "type": "operator", "version": 2,
            "system_account": system.public_key(), "signing_keys": [signer.public_key()],
        }});
        Self { jwt: issue(&key, &key.public_key(), usual, changes), key, signer, system }
    }

    pub(crate) fn account(&self, account: &KeyPair, changes: Value) -> String {
        account_jwt(&self.signer, account, changes)
    }

    /// A configuration with this `resolver`, which preloads the system account and `accounts`.
    pub(crate) fn config(&self, resolver: &str, accounts: &[String]) -> String {
        let system = self.account(&self.system, json!({}));
        let entries = accounts.iter().chain([&system]);
        let preload: String =
            entries.map(|jwt| format!("{}: {jwt}\n", claims_of(jwt)["sub"])).collect();
        format!(
            "operator: {}\nauthorization {{ {PATIENT} }}\nresolver: {resolver}\nresolver_preload {{\n{preload}}}\n",
            self.jwt
        )
    }

    pub(crate) fn start(&self, target: Target, accounts: &[String]) -> Process {
        target.config(self.config("MEMORY", accounts)).start()
    }

    pub(crate) fn admin(&self, server: &Process) -> Client {
        user(&self.system, json!({})).enter(server)
    }

    /// Changes an account that the server has, through the system account.
    #[track_caller]
    pub(crate) fn update(&self, server: &Process, account: &KeyPair, changes: Value) {
        let subject = format!("$SYS.REQ.ACCOUNT.{}.CLAIMS.UPDATE", account.public_key());
        let answer = self.admin(server).request(&subject, self.account(account, changes)).json();
        assert_eq!(answer["data"]["message"], "jwt updated", "{answer}");
    }
}
