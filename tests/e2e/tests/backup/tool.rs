//! A client that makes the requests and subscriptions of the `nats` command line, in its order.

use natsd_e2e::{Client, Message};
use serde_json::{Value, json};

/// The size of the chunks in which the tool sends an archive.
const RESTORE_CHUNK: usize = 64 << 10;

/// The two files of a backup.
#[derive(Clone)]
pub(crate) struct Backup {
    pub(crate) description: Value,
    pub(crate) archive: Vec<u8>,
}

/// Like every Go client, the tool gets all its replies through one wildcard subscription.
pub(crate) struct Tool {
    pub(crate) client: Client,
    api_prefix: String,
    inbox_prefix: String,
    inboxes_used: u32,
}

impl Tool {
    pub(crate) fn new(client: Client) -> Self {
        Self::with_api_prefix(client, "$JS.API")
    }

    pub(crate) fn with_api_prefix(mut client: Client, api_prefix: &str) -> Self {
        let inbox_prefix = format!("_INBOX.{:x}", fastrand::u64(..));
        client.subscribe(&format!("{inbox_prefix}.* replies"));
        Self { client, api_prefix: api_prefix.into(), inbox_prefix, inboxes_used: 0 }
    }

    fn new_inbox(&mut self) -> String {
        self.inboxes_used += 1;
        format!("{}.{}", self.inbox_prefix, self.inboxes_used)
    }

    /// The next message that is `wanted`. The tool drops those that no request waits for.
    fn wait_for(&mut self, wanted: impl Fn(&Message) -> bool) -> Message {
        std::iter::repeat_with(|| self.client.message()).find(wanted).unwrap()
    }

    pub(crate) fn request(&mut self, subject: &str, payload: impl AsRef<[u8]>) -> Message {
        let inbox = self.new_inbox();
        self.client.publish(&format!("{subject} {inbox}"), payload);
        self.wait_for(|message| message.subject == inbox)
    }

    fn call(&mut self, api: &str, body: &Value) -> Value {
        self.request(&format!("{}.{api}", self.api_prefix), body.to_string()).json()
    }

    /// `nats stream backup`, with `options` added to the request.
    pub(crate) fn back_up(&mut self, stream: &str, options: Value) -> Backup {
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

    /// Asks for a snapshot under the wildcard, and subscribes to it only after the answer.
    pub(crate) fn begin_backup(&mut self, stream: &str, mut options: Value) -> Value {
        assert_eq!(self.call(&format!("STREAM.INFO.{stream}"), &json!({}))["error"], Value::Null);
        let inbox = self.new_inbox();
        options["deliver_subject"] = inbox.clone().into();
        let mut reply = self.call(&format!("STREAM.SNAPSHOT.{stream}"), &options);
        assert_eq!(reply["error"], Value::Null);
        // By the end of one more request, a server that does not wait has sent its first chunks.
        let probe = self.new_inbox();
        self.client.publish(&format!("{}.STREAM.INFO.{stream} {probe}", self.api_prefix), "");
        let next = self.wait_for(|message| [&inbox, &probe].contains(&&message.subject));
        assert_eq!(next.subject, probe, "a chunk came before its subscription");
        self.client.send(format!("SUB {inbox} chunks\r\n"));
        json!({"config": reply["config"].take(), "state": reply["state"].take()})
    }

    pub(crate) fn next_chunk(&mut self) -> Message {
        self.wait_for(|message| message.sid == "chunks")
    }

    /// The subject for the chunks, or the refusal.
    pub(crate) fn begin_restore(&mut self, backup: &Backup) -> Result<String, Value> {
        let stream = backup.description["config"]["name"].as_str().unwrap();
        let reply = self.call(&format!("STREAM.RESTORE.{stream}"), &backup.description);
        if reply["error"].is_null() {
            Ok(reply["deliver_subject"].as_str().unwrap().into())
        } else {
            Err(reply)
        }
    }

    /// `nats stream restore`. Gives the first error, or else the answer to the empty last chunk.
    pub(crate) fn restore(&mut self, backup: &Backup) -> Value {
        let subject = match self.begin_restore(backup) {
            Ok(subject) => subject,
            Err(refusal) => return refusal,
        };
        for chunk in backup.archive.chunks(RESTORE_CHUNK) {
            let answer = self.request(&subject, chunk);
            assert_eq!(answer.headers, "");
            if !answer.payload.is_empty() {
                assert_ne!(answer.json()["error"], Value::Null);
                return answer.json();
            }
        }
        let outcome = self.request(&subject, "").json();
        assert_eq!(outcome["type"], "io.nats.jetstream.api.v1.stream_create_response");
        outcome
    }
}
