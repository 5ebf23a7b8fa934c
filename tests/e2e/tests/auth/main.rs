//! Authentication by each mechanism, and disconnection when credentials stop being valid.

mod account_server;
mod cache_resolver;
mod callout;
mod certificates;
mod config_users;
mod jwt_users;
mod many_importers;
mod observability;
mod operator;
mod proxies;
mod reload;
mod resolver;
mod url_resolver;

use std::io::{Read, Write};

use async_nats::ConnectOptions;
use data_encoding::BASE64URL_NOPAD;
use futures_lite::StreamExt;
use natsd_e2e::{Client, Process, rust_client};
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
    /// The key of a proxy, which signs the nonce too.
    proxy: Option<KeyPair>,
}

impl Login {
    fn new(fields: Value) -> Self {
        Self { fields, key: None, proxy: None }
    }

    fn password(user: &str, password: &str) -> Self {
        Self::new(json!({"user": user, "pass": password}))
    }

    fn nkey(key: &KeyPair) -> Self {
        Self::new(json!({"nkey": key.public_key()})).signed_by(key)
    }

    fn signed_by(self, key: &KeyPair) -> Self {
        Self { key: Some(key.clone()), ..self }
    }

    fn through(&self, proxy: &KeyPair) -> Self {
        Self { proxy: Some(proxy.clone()), ..self.clone() }
    }

    /// The CONNECT line, with a signature of the nonce in `info` if there is a key.
    fn connect_line(&self, info: &Value) -> String {
        let mut fields = self.fields.clone();
        fields["verbose"] = false.into();
        fields["headers"] = true.into();
        for (field, key) in [("sig", &self.key), ("proxy_sig", &self.proxy)] {
            let Some(key) = key else { continue };
            let nonce = info["nonce"].as_str().expect("INFO has a nonce");
            fields[field] = BASE64URL_NOPAD.encode(&key.sign(nonce.as_bytes()).unwrap()).into();
        }
        format!("CONNECT {fields}\r\n")
    }

    /// Sends the CONNECT, and does not wait for the result.
    #[track_caller]
    fn send_connect(&self, server: &Process) -> Client {
        let mut client = server.dial();
        let info = client.info();
        client.send(self.connect_line(&info));
        client
    }

    #[track_caller]
    fn connect(&self, server: &Process) -> Client {
        let mut client = self.send_connect(server);
        client.barrier();
        client
    }

    #[track_caller]
    fn expect_rejected(&self, server: &Process) {
        let mut client = self.send_connect(server);
        client.send("PING\r\n");
        expect_auth_violation(&mut client);
    }
}

#[track_caller]
fn expect_auth_violation(client: &mut Client<impl Read + Write>) {
    expect_error_and_close(client, "Authorization Violation");
}

#[track_caller]
fn expect_error_and_close(client: &mut Client<impl Read + Write>, error: &str) {
    client.expect_error(error);
    client.expect_closed();
}

/// Asserts that the client may publish to `allowed`, and not to `denied`.
#[track_caller]
fn expect_publish_permissions(client: &mut Client<impl Read + Write>, allowed: &str, denied: &str) {
    client.publish(allowed, "");
    client.publish(denied, "");
    client.expect_error(&format!("Permissions Violation for Publish to \"{denied}\""));
    client.barrier();
}

/// Connects the official client, and checks that it receives its own message.
async fn round_trip(server: &Process, options: ConnectOptions) {
    let client = rust_client::connect_with(options, server.url()).await.unwrap();
    let mut subscriber = client.subscribe("echo").await.unwrap();
    client.publish("echo", "hi".into()).await.unwrap();
    assert_eq!(subscriber.next().await.unwrap().payload, "hi");
}
