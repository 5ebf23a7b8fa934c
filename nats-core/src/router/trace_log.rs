//! The protocol trace log (`-V`): one line for each operation received or sent.

use alloc::string::String;
use alloc::vec::Vec;

use super::Router;
use crate::output::Outbox;
use crate::protocol::{
    AUTH_CALLOUT_SUBJECT, ClientOp, Connect, Dialect, Limits, LinkOp, Message, Parsed, ServerOp,
    Verbs,
};
use crate::types::{ConnectionId, Kind, Level};

const NO_LIMITS: Limits = Limits::new(usize::MAX, usize::MAX);

impl Router {
    pub(crate) fn trace_input(&self, out: &mut Outbox, from: ConnectionId, op: &ClientOp<'_>) {
        let mut frame = Vec::new();
        let mut message = None;
        match op {
            ClientOp::Connect(json) => {
                // Secrets cannot be redacted from malformed JSON.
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

    /// Traces an operation on a link. `frame` starts with the bytes of `op`.
    pub(crate) fn trace_link_op(
        &self,
        out: &mut Outbox,
        link: ConnectionId,
        arrow: &str,
        op: &LinkOp<'_>,
        frame: &[u8],
    ) {
        match op {
            _ if !self.options.trace => {}
            // Members exchange several each second, even while they are idle.
            LinkOp::MemberData(_) if !self.options.trace_verbose => {}
            LinkOp::Msg { scope, .. } | LinkOp::Interest { scope, .. }
                if self.is_trace_suppressed(scope.account) => {}
            LinkOp::Msg { message, .. } => self.trace(out, link, arrow, frame, Some(message)),
            // The fields of CONNECT differ by the kind of link, and several are secret.
            LinkOp::Connect(_) => self.trace(out, link, arrow, b"CONNECT", None),
            _ => self.trace(out, link, arrow, frame, None),
        }
    }

    fn is_trace_suppressed(&self, account: Option<&[u8]>) -> bool {
        let system = self.system_account().map(|id| self.account_name(id).as_bytes());
        !self.options.trace_verbose && system.is_some() && system == account
    }

    /// Traces output by parsing the batches, so that the code that fills them needs no tracing
    /// calls.
    pub(super) fn trace_output(&self, out: &mut Outbox) {
        let is_traced = |to| match self.peer(to).kind {
            Kind::Client | Kind::Link(_) => true,
            Kind::Internal => false,
        };
        let batches: Vec<_> = (out.batches_mut().iter())
            .filter(|batch| is_traced(batch.to))
            .map(|batch| (batch.to, batch.frames.slices().collect::<Vec<_>>().concat()))
            .collect();
        for (to, bytes) in batches {
            match self.peer(to).kind.link() {
                Some(kind) => self.trace_to_link(out, to, Dialect::of(kind), &bytes),
                None => self.trace_to_client(out, to, &bytes),
            }
        }
    }

    fn trace_to_client(&self, out: &mut Outbox, to: ConnectionId, mut rest: &[u8]) {
        while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(rest, &NO_LIMITS) {
            match op {
                ServerOp::Info(_) => {}
                ServerOp::Ok => self.trace(out, to, "->>", b"OK", None),
                ServerOp::Msg { message, .. } => self.trace(out, to, "->>", rest, Some(&message)),
                _ => self.trace(out, to, "->>", rest, None),
            }
            rest = &rest[len..];
        }
    }

    fn trace_to_link(&self, out: &mut Outbox, to: ConnectionId, dialect: Dialect, mut rest: &[u8]) {
        while let Ok(Parsed::Complete { op, len }) =
            LinkOp::parse(rest, dialect, Verbs::ALL, &NO_LIMITS)
        {
            self.trace_link_op(out, to, "->>", &op, rest);
            rest = &rest[len..];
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
            // An auth callout request contains a client's credentials.
            false if message.subject == AUTH_CALLOUT_SUBJECT.as_bytes() => {
                [message.headers, b"[REDACTED]"]
            }
            false => [message.headers, message.payload],
        };
        let mut bytes = parts.into_iter().flatten().copied();
        let max_len = self.options.max_traced_msg_len.unwrap_or(usize::MAX);
        let mut body: Vec<u8> = bytes.by_ref().take(max_len).collect();
        if bytes.next().is_some() {
            body.extend_from_slice(b"...");
        }
        if !body.is_empty() {
            let body = String::from_utf8_lossy(&body);
            self.log(out, Level::Trace, id, format_args!("{arrow} MSG_PAYLOAD: [{body:?}]"));
        }
    }

    /// Whether a connection's operations are logged. The busy system account needs `trace_verbose`.
    pub(super) fn traces(&self, id: ConnectionId) -> bool {
        self.options.trace
            && (self.options.trace_verbose || self.system_account() != Some(self.peer(id).account))
    }
}
