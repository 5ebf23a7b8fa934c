//! A stream's part in the trace of a published message.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::Stream;
use super::header_checks::PublishCheck;
use super::publish::{Accepted, END};
use super::staging::{NO_BATCH, PublishHeaders};
use crate::jetstream::api::{ApiError, ApiResult, require};
use crate::jetstream::context::{Context, PublishOutcome};
use crate::jetstream::header;
use crate::protocol::Message;
use crate::router::StreamEvent;

impl Stream {
    /// Like [`handle_publish`](Self::handle_publish), and returns what has become of the message. A
    /// message that `is_only` traced is checked, but not stored.
    pub(in crate::jetstream) fn handle_traced_publish(
        &mut self,
        message: Message<'_>,
        is_only: bool,
        cx: &mut Context,
    ) -> StreamEvent {
        let mut transformed = Vec::new();
        let is_transformed = (self.transform.as_ref())
            .is_some_and(|it| it.apply(message.subject, &mut cx.rng, &mut transformed));
        let subject = if is_transformed { &transformed } else { message.subject };
        let message = Message { subject, ..message };
        let nointerest = self.is_unwanted(subject);

        cx.traced_outcome = Some(PublishOutcome::Accepted);
        if !is_only {
            self.receive(message, cx);
        } else if let Some(result) = self.check_only(message, cx).transpose() {
            self.send_pub_ack(message.reply, result.map(Accepted::Duplicate), END, cx);
        }
        // An error of the store comes after the checks, which is where `nats-server` adds the
        // subject.
        let (has_passed_checks, error) = match cx.traced_outcome.take() {
            None | Some(PublishOutcome::Accepted) => (true, None),
            Some(PublishOutcome::Duplicate) => (false, Some("msgid is duplicate".into())),
            Some(PublishOutcome::Error(error)) => {
                let text = describe(&error, &PublishHeaders::read(message.headers));
                (is_of_store(&error), Some(text))
            }
        };
        StreamEvent {
            stream: self.config().name.clone(),
            subject: if has_passed_checks {
                String::from_utf8_lossy(subject).into()
            } else {
                String::new()
            },
            nointerest: has_passed_checks && nointerest,
            error,
        }
    }

    /// Runs the checks of a single publish. Returns the sequence of the original if the message is
    /// a duplicate.
    fn check_only(&mut self, message: Message<'_>, cx: &mut Context) -> ApiResult<Option<u64>> {
        require(!self.config().sealed, ApiError::SEALED)?;
        self.check_max_msg_size(message)?;
        match self.check_headers(message, &PublishHeaders::read(message.headers), &NO_BATCH, cx)? {
            PublishCheck::New(staged) => {
                self.check_size(&staged.inbound(), &NO_BATCH, cx).map(|_| None)
            }
            PublishCheck::Duplicate(seq) => Ok(Some(seq)),
        }
    }
}

fn is_of_store(error: &ApiError) -> bool {
    error.err_code == ApiError::NOT_SAVED.err_code
}

/// The text that `nats-server` has in a trace for `error`. For some errors, that is not the text of
/// the publish ack.
fn describe(error: &ApiError, headers: &PublishHeaders<'_>) -> String {
    let expected = |name| headers.get(name).map(String::from_utf8_lossy);
    let actual = error.description.split_once(": ").map_or("", |(_, actual)| actual);
    if *error == ApiError::MESSAGE_TOO_LARGE || *error == ApiError::HEADERS_TOO_LARGE {
        "maximum payload exceeded".into()
    } else if *error == ApiError::TTL_DISABLED {
        "message TTL disabled".into()
    } else if *error == ApiError::WRONG_STREAM
        || error.err_code == ApiError::rollup_failed("").err_code
        || is_of_store(error)
    {
        error.description.to_string()
    } else if error.err_code == ApiError::wrong_last_id("").err_code {
        let id = expected(header::EXPECTED_LAST_ID).unwrap_or_default();
        format!("last msgid mismatch: {id:?} vs {actual:?}")
    } else if error.err_code == ApiError::wrong_last_sequence(0).err_code {
        match (expected(header::EXPECTED_SUBJECT_SEQ), expected(header::EXPECTED_LAST_SEQ)) {
            (Some(seq), None) => format!("last sequence by subject mismatch: {seq} vs {actual}"),
            (None, Some(seq)) => format!("last sequence mismatch: {seq} vs {actual}"),
            _ => error.to_string(),
        }
    } else {
        error.to_string()
    }
}
