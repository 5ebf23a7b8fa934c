//! A client that sends the same requests and subscriptions as the `nats` CLI, in the same order.

use serde_json::{Value, json};

use crate::{Client, Message};

/// The size of the chunks in which the CLI uploads an archive.
const RESTORE_CHUNK: usize = 64 << 10;

/// The two files of a backup.
#[derive(Debug, Clone)]
pub struct Backup {
    /// The stream's configuration and state.
    pub description: Value,
    /// The stream's messages and consumers.
    pub archive: Vec<u8>,
}

/// Like every Go client, the CLI receives all replies through one wildcard subscription.
#[derive(Debug)]
pub struct NatsCli {
    /// The connection.
    pub client: Client,
    api_prefix: String,
    inbox_prefix: String,
    inboxes_used: u32,
}

impl NatsCli {
    /// A client of the local JetStream.
    pub fn new(client: Client) -> Self {
        Self::with_api_prefix(client, "$JS.API")
    }

    /// A client of the JetStream whose API is under `api_prefix`.
    pub fn with_api_prefix(mut client: Client, api_prefix: &str) -> Self {
        let inbox_prefix = format!("_INBOX.{:x}", fastrand::u64(..));
        client.subscribe(&format!("{inbox_prefix}.* replies"));
        Self { client, api_prefix: api_prefix.into(), inbox_prefix, inboxes_used: 0 }
    }

    fn new_inbox(&mut self) -> String {
        self.inboxes_used += 1;
        format!("{}.{}", self.inbox_prefix, self.inboxes_used)
    }

    /// The next message that satisfies `predicate`. Like the CLI, drops the messages before it.
    fn wait_for(&mut self, predicate: impl Fn(&Message) -> bool) -> Message {
        std::iter::repeat_with(|| self.client.message()).find(predicate).unwrap()
    }

    /// Sends a request and returns its reply.
    pub fn request(&mut self, subject: &str, payload: impl AsRef<[u8]>) -> Message {
        let inbox = self.new_inbox();
        self.client.publish(&format!("{subject} {inbox}"), payload);
        self.wait_for(|message| message.subject == inbox)
    }

    fn call(&mut self, api: &str, body: &Value) -> Value {
        self.request(&format!("{}.{api}", self.api_prefix), body.to_string()).json()
    }

    /// `nats stream backup`, with `options` added to the request.
    pub fn back_up(&mut self, stream: &str, options: Value) -> Backup {
        let description = self.begin_backup(stream, options);
        let mut archive = Vec::new();
        loop {
            let chunk = self.next_chunk();
            if chunk.payload.is_empty() {
                let status = &chunk.headers;
                assert!(status.is_empty() || status.starts_with("NATS/1.0 204"), "{chunk:?}");
                self.client.send("UNSUB chunks\r\n");
                return Backup { description, archive };
            }
            chunk.reply.iter().for_each(|reply| self.client.publish(reply, ""));
            archive.extend(chunk.payload);
        }
    }

    /// Requests a snapshot to a subject that the wildcard matches, and subscribes to that subject
    /// literally only after the response.
    pub fn begin_backup(&mut self, stream: &str, mut options: Value) -> Value {
        assert_eq!(self.call(&format!("STREAM.INFO.{stream}"), &json!({}))["error"], Value::Null);
        let inbox = self.new_inbox();
        options["deliver_subject"] = inbox.clone().into();
        let mut reply = self.call(&format!("STREAM.SNAPSHOT.{stream}"), &options);
        assert_eq!(reply["error"], Value::Null);
        // A server that does not wait for the literal subscription would send its first chunks
        // before it replies to this extra request.
        let probe = self.new_inbox();
        self.client.publish(&format!("{}.STREAM.INFO.{stream} {probe}", self.api_prefix), "");
        let next = self.wait_for(|message| [&inbox, &probe].contains(&&message.subject));
        assert_eq!(next.subject, probe, "a chunk came before its subscription");
        self.client.send(format!("SUB {inbox} chunks\r\n"));
        json!({"config": reply["config"].take(), "state": reply["state"].take()})
    }

    /// The next chunk of the snapshot that [`Self::begin_backup`] requested.
    pub fn next_chunk(&mut self) -> Message {
        self.wait_for(|message| message.sid == "chunks")
    }

    /// Returns the subject to send the chunks to, or the error response.
    pub fn begin_restore(&mut self, backup: &Backup) -> Result<String, Value> {
        let stream = backup.description["config"]["name"].as_str().unwrap();
        let reply = self.call(&format!("STREAM.RESTORE.{stream}"), &backup.description);
        if reply["error"].is_null() {
            Ok(reply["deliver_subject"].as_str().unwrap().into())
        } else {
            Err(reply)
        }
    }

    /// `nats stream restore`. Returns the first error, or else the reply to the empty last chunk.
    pub fn restore(&mut self, backup: &Backup) -> Value {
        let subject = match self.begin_restore(backup) {
            Ok(subject) => subject,
            Err(error) => return error,
        };
        for chunk in backup.archive.chunks(RESTORE_CHUNK) {
            let response = self.request(&subject, chunk);
            assert_eq!(response.headers, "");
            if !response.payload.is_empty() {
                assert_ne!(response.json()["error"], Value::Null);
                return response.json();
            }
        }
        let outcome = self.request(&subject, "").json();
        assert_eq!(outcome["type"], "io.nats.jetstream.api.v1.stream_create_response");
        outcome
    }
}
