//! Changes to the router that publishing, which only reads it, asks for.

use alloc::boxed::Box;

use super::crossing::WayBack;
use super::expected::Allowance;
use super::imports::Answers;
use super::{AccountId, ConnectionId, Router, SubscriptionKey};
use crate::config::ResponseType;
use crate::output::Outbox;
use crate::types::Time;

/// Only [`Spent`](Self::Spent) is made under a shared borrow. The others must be applied before
/// the request that caused them is written, or its answer could come first.
#[derive(Debug)]
pub(crate) enum Note {
    /// The subscription has reached its UNSUB count.
    Spent(SubscriptionKey),
    /// A client with `allow_responses` was sent a request.
    MayRespond { responder: ConnectionId, reply: Box<[u8]> },
    /// A request crossed a service import, with `stand_in` for its reply subject.
    AwaitAnswer { exporter: AccountId, stand_in: Box<[u8]>, way: WayBack, terms: Answers },
}

impl Router {
    /// Ends an exclusive call: applies its notes, and tells others of the interest it changed.
    pub(crate) fn catch_up(&mut self, out: &mut Outbox, now: Time) {
        for note in out.notes.drain(..) {
            match note {
                Note::Spent(key) => self.remove_spent(key),
                Note::MayRespond { responder, reply } => {
                    self.peer_mut(responder).allow_response(reply, now);
                }
                Note::AwaitAnswer { exporter, .. } if self.account(exporter).is_none() => {}
                Note::AwaitAnswer { exporter, stand_in, way, terms } => {
                    let single = terms.kind == ResponseType::Singleton;
                    let allowance = Allowance {
                        uses: single.then_some(1),
                        lasts: Some(terms.threshold),
                        renewed_by_use: true,
                    };
                    self.accounts[exporter].awaited.insert(stand_in, way, allowance, now);
                    self.open_ways_back(exporter);
                }
            }
        }
        self.announce(out);
    }
}
