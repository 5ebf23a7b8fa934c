//! Who gets in, by each mechanism, and who is kept or put out.

mod callout;
mod certificates;
mod configured;
mod issuing;
mod operator;
mod reload;
mod resolver;

use std::io::{Read, Write};

use async_nats::ConnectOptions;
use data_encoding::BASE64URL_NOPAD;
use futures_lite::StreamExt;
use natsd_e2e::{Client, Process, official};
use nkeys::KeyPair;
use serde_json::{Value, json};

/// Two bcrypt hashes of `s3cret`, and one of `other`.
const HASH: &str = "$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu";
const SECOND_HASH: &str = "$2b$05$abcdefghijklmnopqrstuuLK7U1u6pVRmL7L1BBM2aS35PSZnDXlK";
const OTHER_HASH: &str = "$2b$04$zyxwvutsrqponmlkjihgfeoEG75ieRiMxivbt62jo80oWmRUDHZ.e";

/// The fields of a CONNECT, and the key that signs the nonce.
#[derive(Clone)]
struct Login {
    fields: Value,
    key: Option<KeyPair>,
}

impl Login {
    fn of(fields: Value) -> Self {
        Self { fields, key: None }
    }

    fn password(user: &str, password: &str) -> Self {
        Self::of(json!({"user": user, "pass": password}))
    }

    fn nkey(key: &KeyPair) -> Self {
        Self::of(json!({"nkey": key.public_key()})).signed_by(key)
    }

    fn signed_by(self, key: &KeyPair) -> Self {
        Self { key: Some(key.clone()), ..self }
    }

    /// The CONNECT that answers `info`.
    fn connect(&self, info: &Value) -> String {
        let mut fields = self.fields.clone();
        fields["verbose"] = false.into();
        fields["headers"] = true.into();
        if let Some(key) = &self.key {
            let nonce = info["nonce"].as_str().expect("INFO has a nonce");
            fields["sig"] = BASE64URL_NOPAD.encode(&key.sign(nonce.as_bytes()).unwrap()).into();
        }
        format!("CONNECT {fields}\r\n")
    }

    /// Sends the CONNECT, and does not wait for the result.
    #[track_caller]
    fn attempt(&self, server: &Process) -> Client {
        let mut client = server.dial();
        let info = client.info();
        client.send(self.connect(&info));
        client
    }

    #[track_caller]
    fn enter(&self, server: &Process) -> Client {
        let mut client = self.attempt(server);
        client.barrier();
        client
    }

    #[track_caller]
    fn is_refused(&self, server: &Process) {
        let mut client = self.attempt(server);
        client.send("PING\r\n");
        expect_violation(&mut client);
    }
}

#[track_caller]
fn expect_violation(client: &mut Client<impl Read + Write>) {
    expect_end(client, "Authorization Violation");
}

#[track_caller]
fn expect_end(client: &mut Client<impl Read + Write>, error: &str) {
    client.expect_error(error);
    client.expect_closed();
}

/// Asserts that the client may publish to `allowed`, and not to `denied`.
#[track_caller]
fn expect_publish_rights(client: &mut Client<impl Read + Write>, allowed: &str, denied: &str) {
    client.publish(allowed, "");
    client.publish(denied, "");
    client.expect_error(&format!("Permissions Violation for Publish to \"{denied}\""));
    client.barrier();
}

/// Logs the official client in, and has it send itself a message.
async fn round_trip(server: &Process, options: ConnectOptions) {
    let client = official::connect_with(options, server.url()).await.unwrap();
    let mut subscriber = client.subscribe("echo").await.unwrap();
    client.publish("echo", "hi".into()).await.unwrap();
    assert_eq!(subscriber.next().await.unwrap().payload, "hi");
}
