//! Starts a connection that begins with a PROXY header or a TLS handshake.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::Poll;

use nats_core::parts::{Connection, Transport};

use super::{ConnectionTask, Reader};
use crate::transport::{Negotiation, NegotiationError};

impl ConnectionTask {
    pub(super) async fn negotiate_and_run(
        mut self,
        connection: Connection,
        negotiation: Box<Negotiation>,
    ) {
        // Boxed, to keep this future's state out of the task of every open connection.
        let reader = Box::pin(self.negotiate(connection, negotiation)).await;
        self.run(reader).await;
    }

    /// Runs the negotiation. On failure, the outbound queue has a close reason afterwards.
    async fn negotiate(
        &mut self,
        connection: Connection,
        mut negotiation: Box<Negotiation>,
    ) -> Reader {
        let shared = self.shared.clone();
        let send_info =
            || shared.read(|state, out, _| connection.send_first_info(&state.server, out));
        let outcome = self.unless_closed(negotiation.run(&shared, send_info)).await;
        let Negotiation { address, transport, .. } = *negotiation;
        self.end_negotiation(connection, address, outcome.map(|it| it.map(|()| transport)))
    }

    /// Passes the negotiation's result to the core. `outcome` is `None` if the connection was
    /// closed first.
    pub(super) fn end_negotiation(
        &self,
        mut connection: Connection,
        address: Option<SocketAddr>,
        outcome: Option<Result<Transport, NegotiationError>>,
    ) -> Reader {
        let deadline = self.shared.write(|state, out, now| {
            let server = &mut state.server;
            match outcome {
                Some(Ok(transport)) => {
                    connection.handle_negotiated(server, address, transport, out, now)
                }
                Some(Err(NegotiationError { reason, level, cause })) => {
                    connection.handle_transport_error(&server.router, reason, level, &cause, out);
                }
                None => {}
            }
            connection.poll_timeout(server)
        });
        Reader::new(connection, deadline)
    }

    /// Runs `work`, or returns `None` if the connection closes first. Polls `work` only while the
    /// queue is empty, so that INFO is written before any TLS record.
    pub(super) async fn unless_closed<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        poll_fn(move |cx| match self.poll_write(cx) {
            status if status.close_reason.is_some() => Poll::Ready(None),
            status if status.wants_write => Poll::Pending,
            _ => work.as_mut().poll(cx).map(Some),
        })
        .await
    }
}
