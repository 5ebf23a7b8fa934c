//! Issues operator, account and user JWTs in the format of `nsc`.

use std::time::{SystemTime, UNIX_EPOCH};

use data_encoding::BASE64URL_NOPAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{Process, Target};

/// The current Unix time in seconds, the unit of JWT timestamps.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// Signs a JWT for `subject`. The claims are `overrides` merged over `defaults`.
pub fn issue(issuer: &KeyPair, subject: &str, mut defaults: Value, overrides: Value) -> String {
    let id = fastrand::u64(..).to_string();
    let common = json!({"jti": id, "iat": now() - 60, "iss": issuer.public_key(), "sub": subject});
    merge(&mut defaults, common);
    merge(&mut defaults, overrides);
    let is_v1 = defaults.get("type").is_some();
    let algorithm = if is_v1 { "ed25519" } else { "ed25519-nkey" };
    let [header, payload] = [json!({"typ": "JWT", "alg": algorithm}), defaults]
        .map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes()));
    let start = format!("{header}.{payload}");
    let signature = issuer.sign(if is_v1 { &payload } else { &start }.as_bytes());
    format!("{start}.{}", BASE64URL_NOPAD.encode(&signature.unwrap()))
}

/// Decodes the claims of a JWT, without checking the signature.
pub fn claims_of(jwt: &str) -> Value {
    let payload = jwt.split('.').nth(1).expect("a JWT has a payload");
    serde_json::from_slice(&BASE64URL_NOPAD.decode(payload.as_bytes()).unwrap()).unwrap()
}

fn merge(into: &mut Value, overrides: Value) {
    match overrides {
        Value::Object(fields) => {
            fields.into_iter().for_each(|(key, new)| merge(&mut into[key], new))
        }
        other => *into = other,
    }
}

/// A JWT for the user key `subject`, with no limits except those in `overrides`.
pub fn user_jwt(issuer: &KeyPair, subject: &str, overrides: Value) -> String {
    let defaults =
        json!({"nats": {"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}});
    issue(issuer, subject, defaults, overrides)
}

/// A JWT for `account`, with no limits except those in `overrides`.
pub fn account_jwt(issuer: &KeyPair, account: &KeyPair, overrides: Value) -> String {
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "imports": -1, "exports": -1, "wildcards": true,
        "conn": -1, "leaf": -1,
    });
    let defaults = json!({"nats": {"type": "account", "version": 2, "limits": limits}});
    issue(issuer, &account.public_key(), defaults, overrides)
}

/// The contents of a user's `.creds` file.
pub fn credentials_file(jwt: &str, user: &KeyPair) -> String {
    decorated("NATS USER JWT", jwt) + &decorated("USER NKEY SEED", &user.seed().unwrap())
}

/// `text` between the BEGIN and END lines for `kind`.
pub fn decorated(kind: &str, text: &str) -> String {
    format!("-----BEGIN {kind}-----\n{text}\n------END {kind}------\n\n")
}

/// An operator, with its keys.
#[derive(Debug)]
pub struct Operator {
    /// The operator's identity key.
    pub key: KeyPair,
    /// The signing key that issues the operator's accounts.
    pub signer: KeyPair,
    /// The key of the system account.
    pub system: KeyPair,
    /// The self-signed operator JWT.
    pub jwt: String,
}

impl Default for Operator {
    fn default() -> Self {
        Self::new()
    }
}

impl Operator {
    /// An operator with newly generated keys.
    pub fn new() -> Self {
        Self::with(json!({}))
    }

    /// Like [`Operator::new`], with `overrides` merged into the operator JWT.
    pub fn with(overrides: Value) -> Self {
        let (key, signer) = (KeyPair::new_operator(), KeyPair::new_operator());
        let system = KeyPair::new_account();
        let defaults = json!({"name": "O", "nats": {
            "type": "operator", "version": 2,
            "system_account": system.public_key(), "signing_keys": [signer.public_key()],
        }});
        Self { jwt: issue(&key, &key.public_key(), defaults, overrides), key, signer, system }
    }

    /// Issues a JWT for `account`, signed with the operator's signing key.
    pub fn account(&self, account: &KeyPair, overrides: Value) -> String {
        account_jwt(&self.signer, account, overrides)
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

    /// Starts a server that trusts this operator and preloads `accounts`.
    pub fn start(&self, target: Target, accounts: &[String]) -> Process {
        target.config(self.config("MEMORY", accounts)).start()
    }
}
