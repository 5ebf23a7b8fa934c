//! Trace lines for the operations that come in and go out.

use alloc::string::String;
use alloc::vec::Vec;

use super::{ConnectionId, Router};
use crate::output::{Level, Outbox};
use crate::protocol::{ClientOp, Connect, Limits, Message, Parsed, ServerOp};

impl Router {
    pub(crate) fn trace_input(&self, out: &mut Outbox, from: ConnectionId, op: &ClientOp<'_>) {
        let mut frame = Vec::new();
        let mut message = None;
        match op {
            ClientOp::Connect(json) => {
                // JSON that cannot be read cannot be cleared of secrets either.
                let json = Connect::from_json(json).map(|connect| connect.redacted().to_json());
                ClientOp::Connect(json.as_deref().unwrap_or(b"(malformed)")).encode(&mut frame);
            }
            ClientOp::Pub(published) => {
                op.encode(&mut frame);
                message = Some(published);
            }
            _ => op.encode(&mut frame),
        }
        self.trace(out, from, "<<-", &frame, message);
    }

    /// Reads the batches back, so that the code that fills them needs no thought for tracing.
    pub(super) fn trace_output(&self, out: &mut Outbox) {
        let batches = out.batches_mut().iter().filter(|batch| self.peer(batch.to).is_client());
        let batches: Vec<_> = batches
            .map(|batch| (batch.to, batch.frames.slices().collect::<Vec<_>>().concat()))
            .collect();
        let limits = Limits::new(usize::MAX, usize::MAX);
        for (to, bytes) in batches {
            let mut rest = &bytes[..];
            while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(rest, &limits) {
                match op {
                    ServerOp::Info(_) => {}
                    ServerOp::Ok => self.trace(out, to, "->>", b"OK", None),
                    ServerOp::Msg { message, .. } => {
                        self.trace(out, to, "->>", rest, Some(&message))
                    }
                    _ => self.trace(out, to, "->>", rest, None),
                }
                rest = &rest[len..];
            }
        }
    }

    fn trace(
        &self,
        out: &mut Outbox,
        id: ConnectionId,
        arrow: &str,
        frame: &[u8],
        message: Option<&Message<'_>>,
    ) {
        let line = frame.split(|&byte| byte == b'\n').next().unwrap_or(frame).trim_ascii_end();
        let line = String::from_utf8_lossy(line).replace(char::is_control, "\u{fffd}");
        self.log(out, Level::Trace, id, format_args!("{arrow} [{line}]"));
        if let Some(message) = message {
            self.trace_body(out, id, arrow, message);
        }
    }

    fn trace_body(&self, out: &mut Outbox, id: ConnectionId, arrow: &str, message: &Message<'_>) {
        let parts = match self.options.trace_headers {
            true => [message.headers.trim_ascii_end(), &[]],
            false => [message.headers, message.payload],
        };
        let mut bytes = parts.into_iter().flatten().copied();
        let most = self.options.max_traced_msg_len.unwrap_or(usize::MAX);
        let mut body: Vec<u8> = bytes.by_ref().take(most).collect();
        if bytes.next().is_some() {
            body.extend_from_slice(b"...");
        }
        if !body.is_empty() {
            let body = String::from_utf8_lossy(&body);
            self.log(out, Level::Trace, id, format_args!("{arrow} MSG_PAYLOAD: [{body:?}]"));
        }
    }

    /// Whether a connection's operations are logged. The system account's would drown the rest.
    pub(super) fn traces(&self, id: ConnectionId) -> bool {
        self.options.trace
            && (self.options.trace_verbose || self.system_account() != Some(self.peer(id).account))
    }
}
