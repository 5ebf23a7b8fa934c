//! Operators, accounts and users, with JWTs as `nsc` makes them.

use std::time::{SystemTime, UNIX_EPOCH};

use data_encoding::BASE64URL_NOPAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{Process, Target};

/// The time as JWTs give it.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A JWT about `subject`, with `changes` merged over `usual`.
pub fn issue(issuer: &KeyPair, subject: &str, mut usual: Value, changes: Value) -> String {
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

/// What a JWT says.
pub fn claims_of(jwt: &str) -> Value {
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

/// A JWT of the user `subject`, with no limits but those in `changes`.
pub fn user_jwt(issuer: &KeyPair, subject: &str, changes: Value) -> String {
    let usual =
        json!({"nats": {"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}});
    issue(issuer, subject, usual, changes)
}

/// A JWT of `account`, with no limits but those in `changes`.
pub fn account_jwt(issuer: &KeyPair, account: &KeyPair, changes: Value) -> String {
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "imports": -1, "exports": -1, "wildcards": true,
        "conn": -1, "leaf": -1,
    });
    let usual = json!({"nats": {"type": "account", "version": 2, "limits": limits}});
    issue(issuer, &account.public_key(), usual, changes)
}

/// The text of the credentials file of a user.
pub fn credentials_file(jwt: &str, user: &KeyPair) -> String {
    decorated("NATS USER JWT", jwt) + &decorated("USER NKEY SEED", &user.seed().unwrap())
}

/// `text` between the lines of dashes that mark it as a `kind`.
pub fn decorated(kind: &str, text: &str) -> String {
    format!("-----BEGIN {kind}-----\n{text}\n------END {kind}------\n\n")
}

/// An operator, with its keys.
#[derive(Debug)]
pub struct Operator {
    /// Its own key.
    pub key: KeyPair,
    /// What signs its accounts.
    pub signer: KeyPair,
    /// Its system account.
    pub system: KeyPair,
    /// Its own JWT.
    pub jwt: String,
}

impl Default for Operator {
    fn default() -> Self {
        Self::new()
    }
}

impl Operator {
    /// One with new keys.
    pub fn new() -> Self {
        Self::with(json!({}))
    }

    /// The same, with `changes` to its JWT.
    pub fn with(changes: Value) -> Self {
        let (key, signer) = (KeyPair::new_operator(), KeyPair::new_operator());
        let system = KeyPair::new_account();
        let usual = json!({"name": "O", "nats": {
            "type": "operator", "version": 2,
            "system_account": system.public_key(), "signing_keys": [signer.public_key()],
        }});
        Self { jwt: issue(&key, &key.public_key(), usual, changes), key, signer, system }
    }

    /// Issues `account`.
    pub fn account(&self, account: &KeyPair, changes: Value) -> String {
        account_jwt(&self.signer, account, changes)
    }

    /// A configuration with this `resolver`, which preloads the system account and `accounts`.
    pub fn config(&self, resolver: &str, accounts: &[String]) -> String {
        let system = self.account(&self.system, json!({}));
        let entries = accounts.iter().chain([&system]);
        let preload: String =
            entries.map(|jwt| format!("{}: {jwt}\n", claims_of(jwt)["sub"])).collect();
        format!(
            "operator: {}\nauthorization {{}}\nresolver: {resolver}\nresolver_preload {{\n{preload}}}\n",
            self.jwt
        )
    }

    /// A server that trusts it, and knows `accounts`.
    pub fn start(&self, target: Target, accounts: &[String]) -> Process {
        target.config(self.config("MEMORY", accounts)).start()
    }
}
