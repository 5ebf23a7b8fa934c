//! The only client of a stream. The writer makes one change at a time and retries it until it is
//! confirmed, so it knows exactly what the stream must hold.

use std::rc::Rc;

use fastrand::Rng;
use serde_json::{Value, json};

use super::contents::{Contents, STREAM_NOT_FOUND, Stored, assert_same, stream_config};
use super::session::{Response, Session, to_payload};
use super::workload::Workload;

const ACCOUNT_LIMIT_EXCEEDED: u64 = 10002;
const TOO_MANY_STREAMS: u64 = 10027;
const SEQUENCE_NOT_FOUND: u64 = 10043;
const DELETE_FAILED: u64 = 10057;

/// What a file stream counts for a message with headers, besides its subject and contents.
const MESSAGE_OVERHEAD: usize = 34;

const KEYS: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    File,
    Memory,
    /// A key-value bucket.
    Bucket {
        history: usize,
    },
    /// The one stream that its account may have, with the bytes that the account may store.
    Limited(usize),
}

impl Kind {
    /// The stream's name, and the start of its subjects.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::File | Self::Limited(_) => ("EVENTS", "events"),
            Self::Memory => ("CACHE", "cache"),
            Self::Bucket { .. } => ("KV_settings", "$KV.settings"),
        }
    }
}

/// The server has restarted, which has removed the memory stream.
struct Restarted;

pub(super) struct Writer {
    workload: Rc<Workload>,
    session: Session,
    rng: Rng,
    account: &'static str,
    kind: Kind,
    stream: &'static str,
    /// `None` while the stream must not exist.
    expected: Option<Contents>,
    /// The bytes that each message counts for, by sequence. Removed messages stay listed.
    sizes: Vec<usize>,
    /// The start of the server that was last connected to, and the one that was last checked.
    start: u32,
    checked_start: u32,
}

impl Writer {
    pub(super) fn new(workload: &Rc<Workload>, account: &'static str, kind: Kind) -> Self {
        Self {
            workload: workload.clone(),
            session: Session::new(workload, account),
            rng: workload.sim.rng(),
            account,
            kind,
            stream: kind.names().0,
            expected: None,
            sizes: Vec::new(),
            start: 0,
            checked_start: 0,
        }
    }

    pub(super) async fn run(mut self) -> Self {
        while self.workload.pause(&mut self.rng).await {
            if self.change().await.is_err() || self.start != self.checked_start {
                self.check().await;
            }
        }
        self.check().await;
        self
    }

    /// Reads the whole stream, and compares it with what has been confirmed.
    pub(super) async fn check(&mut self) {
        let found = loop {
            // After a restart, the check is that the memory stream is gone.
            let _ = self.connect().await;
            match Contents::read(&mut self.session, self.stream).await {
                Some(found) => break found,
                None => self.session.back_off().await,
            }
        };
        let name = format!("{} in {}", self.stream, self.account);
        assert_same(&name, found.as_ref(), self.expected.as_ref());
        self.checked_start = self.start;
        self.workload.count("streams compared");
    }

    async fn change(&mut self) -> Result<(), Restarted> {
        if self.expected.is_none() {
            return self.create().await;
        }
        match (self.rng.u8(..100), self.kind) {
            (0..3, _) => self.delete_stream().await,
            (3..8, _) => self.purge().await,
            (8..18, _) => self.delete_message().await,
            (18..21, _) => {
                self.check().await;
                Ok(())
            }
            (21..26, Kind::Limited(_)) => self.exceed_stream_limit().await,
            (21..31, Kind::Bucket { .. }) => self.publish("KV-Operation: DEL\r\n").await,
            (31..41, Kind::Bucket { .. }) => {
                self.publish("KV-Operation: PURGE\r\nNats-Rollup: sub\r\n").await
            }
            _ => self.publish("").await,
        }
    }

    async fn create(&mut self) -> Result<(), Restarted> {
        let is_compressed = self.kind != Kind::Memory && self.rng.u8(..4) == 0;
        let mut config = stream_config(self.stream, self.kind.names().1, is_compressed);
        match self.kind {
            Kind::File | Kind::Limited(_) => {}
            Kind::Memory => config["storage"] = "memory".into(),
            Kind::Bucket { history } => {
                config["max_msgs_per_subject"] = history.into();
                config["allow_rollup_hdrs"] = true.into();
                config["discard"] = "new".into();
            }
        }
        self.call("CREATE", &config).await?.0.expect("the stream is created");
        (self.expected, self.sizes) = (Some(Contents::default()), vec![0]);
        self.workload.count("streams created");
        Ok(())
    }

    async fn exceed_stream_limit(&mut self) -> Result<(), Restarted> {
        let config = stream_config("SECOND", "second", false);
        let response = self.session.call("STREAM.CREATE.SECOND", &config).await;
        assert_eq!(response, Err(TOO_MANY_STREAMS));
        self.workload.count("refusals for an account's limit");
        Ok(())
    }

    async fn delete_stream(&mut self) -> Result<(), Restarted> {
        match self.call("DELETE", &Value::Null).await? {
            (Ok(_), _) | (Err(STREAM_NOT_FOUND), true) => self.expected = None,
            (Err(code), _) => panic!("deleting {} failed with {code}", self.stream),
        }
        self.workload.count("streams deleted");
        Ok(())
    }

    /// Publishes a message with these additional header lines.
    async fn publish(&mut self, more_headers: &str) -> Result<(), Restarted> {
        let account_limit = if let Kind::Limited(bytes) = self.kind { bytes } else { usize::MAX };
        let message = self.workload.new_message(account_limit / 4, &mut self.rng);
        let (subject, headers) = (self.random_subject(), message.headers(more_headers));
        let (response, is_retry) = self.request(&subject, &headers, &message.payload).await?;

        let size = MESSAGE_OVERHEAD + subject.len() + headers.len() + message.payload.len();
        let Contents { last_seq, messages } = self.expected.as_mut().expect("the stream exists");
        if messages.keys().map(|&seq| self.sizes[seq as usize]).sum::<usize>() + size
            > account_limit
        {
            assert_eq!(response, Err(ACCOUNT_LIMIT_EXCEEDED));
            self.workload.count("refusals for an account's limit");
            return Ok(());
        }
        let ack = response.unwrap_or_else(|code| panic!("{} was refused with {code}", message.id));
        *last_seq += 1;
        assert_eq!(ack["seq"], *last_seq, "the sequence of {} in {}", message.id, self.stream);
        if ack["duplicate"] == true {
            assert!(is_retry, "{} is taken for a duplicate", message.id);
            self.workload.count("retries found to be duplicates");
        }
        if let Kind::Bucket { history } = self.kind {
            let kept = if more_headers.contains("Nats-Rollup") { 0 } else { history - 1 };
            let earlier = messages.iter().rev().filter(|(_, it)| it.subject == subject);
            let replaced: Vec<_> = earlier.skip(kept).map(|(&seq, _)| seq).collect();
            messages.retain(|seq, _| !replaced.contains(seq));
        }
        messages.insert(*last_seq, Stored { subject, id: message.id, payload: message.payload });
        self.sizes.push(size);
        self.workload.count("acknowledged messages");
        Ok(())
    }

    async fn delete_message(&mut self) -> Result<(), Restarted> {
        let seqs: Vec<_> = self.contents().messages.keys().copied().collect();
        let Some(seq) = self.rng.choice(seqs) else { return Ok(()) };
        let erases = self.workload.erases && self.rng.bool();
        let (request, start) =
            (json!({ "seq": seq, "no_erase": !erases }), self.workload.sim.elapsed());
        // An erase goes on after the response if the disk fails, or if a crash has interrupted it.
        let has_ended = match self.call("MSG.DELETE", &request).await? {
            (Ok(_), _) => !self.workload.may_have_had_fault_since(start),
            (Err(SEQUENCE_NOT_FOUND | DELETE_FAILED), true) => false,
            (Err(code), _) => panic!("deleting {seq} of {} failed with {code}", self.stream),
        };
        let deleted = self.contents().messages.remove(&seq).expect("the message was picked");
        if erases && self.kind != Kind::Memory {
            self.workload.record_erase(deleted.id, has_ended);
        }
        self.workload.count("messages deleted");
        Ok(())
    }

    /// Purges the messages before a sequence, on one subject or on all.
    async fn purge(&mut self) -> Result<(), Restarted> {
        let last_seq = self.contents().last_seq;
        let Some(before) = self.rng.choice(2..last_seq as usize + 2) else { return Ok(()) };
        let filter = self.rng.bool().then(|| self.random_subject());
        let request = json!({ "seq": before, "filter": filter.as_deref().unwrap_or_default() });
        self.call("PURGE", &request).await?.0.expect("the stream is purged");
        self.contents().messages.retain(|&seq, message| {
            seq >= before as u64
                || filter.as_ref().is_some_and(|subject| *subject != message.subject)
        });
        self.workload.count("purges");
        Ok(())
    }

    fn contents(&mut self) -> &mut Contents {
        self.expected.as_mut().expect("the stream exists")
    }

    fn random_subject(&mut self) -> String {
        format!("{}.{}", self.kind.names().1, self.rng.usize(..KEYS))
    }

    /// As [`request`](Self::request), for an operation on the stream.
    async fn call(&mut self, operation: &str, body: &Value) -> Result<(Response, bool), Restarted> {
        let subject = format!("$JS.API.STREAM.{operation}.{}", self.stream);
        self.request(&subject, "", &to_payload(body)).await
    }

    /// Repeats a request until its outcome is known. Also returns whether an earlier attempt may
    /// have taken effect.
    async fn request(
        &mut self,
        subject: &str,
        headers: &str,
        payload: &[u8],
    ) -> Result<(Response, bool), Restarted> {
        let mut is_retry = false;
        loop {
            self.connect().await?;
            if let Some(response) = self.session.request(subject, headers, payload).await {
                return Ok((response, is_retry));
            }
            is_retry = true;
            self.session.back_off().await;
        }
    }

    async fn connect(&mut self) -> Result<(), Restarted> {
        let start = self.session.connect().await;
        if std::mem::replace(&mut self.start, start) != start && self.kind == Kind::Memory {
            self.expected = None;
            return Err(Restarted);
        }
        Ok(())
    }
}
