//! The start of a connection that has a PROXY header or a TLS handshake to get through.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::Poll;

use nats_core::parts::{Connection, Transport};

use super::{Driver, Reader};
use crate::transport::{Negotiation, NegotiationError};

impl Driver {
    pub(super) async fn negotiate_and_run(
        mut self,
        connection: Connection,
        negotiation: Box<Negotiation>,
    ) {
        // Boxed, so that open connections do not carry its state.
        let reader = Box::pin(self.negotiate(connection, negotiation)).await;
        self.run(reader).await;
    }

    /// If it fails, the link has a close reason afterwards.
    async fn negotiate(
        &mut self,
        connection: Connection,
        mut negotiation: Box<Negotiation>,
    ) -> Reader {
        let shared = self.shared.clone();
        let greet = || shared.read(|state, out, _| connection.send_first_info(&state.server, out));
        let outcome = self.unless_closed(negotiation.run(&shared, greet)).await;
        let Negotiation { address, transport, .. } = *negotiation;
        self.end_negotiation(connection, address, outcome.map(|it| it.map(|()| transport)))
    }

    /// There is no `outcome` if the connection was closed first.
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

    /// Polls `work` only while the queue is empty, so that INFO is on the wire before a record is.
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
