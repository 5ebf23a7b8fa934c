//! Clients that record each message, and answer each request at once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::mem;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Poll, Waker};

use async_task::Task;
use futures_lite::future;

use super::ledger::{Ledger, Place};
use crate::{Client, Frame, Node};

/// Each client connects when it first has something to send.
#[derive(Default)]
pub(super) struct Clients {
    pub(super) ledger: Rc<RefCell<Ledger>>,
    connected: BTreeMap<Place, (Rc<RefCell<Outbox>>, Task<()>)>,
}

#[derive(Default)]
struct Outbox {
    text: String,
    waker: Option<Waker>,
}

impl Clients {
    /// Makes the client at `place` send `text`. `node` is the machine of the client and its server.
    pub(super) fn send(&mut self, node: &Node, place: Place, text: &str) {
        let (outbox, _) = self.connected.entry(place).or_insert_with(|| {
            let outbox = Rc::<RefCell<Outbox>>::default();
            let work = run(node.clone(), place, outbox.clone(), self.ledger.clone());
            (outbox, node.sim.spawn(work))
        });
        let mut outbox = outbox.borrow_mut();
        outbox.text += text;
        outbox.waker.take().into_iter().for_each(Waker::wake);
    }

    /// Closes the clients of `server`.
    pub(super) fn close(&mut self, server: usize) {
        self.connected.retain(|place, _| place.server != server);
    }

    pub(super) fn count(&self) -> usize {
        self.connected.len()
    }
}

async fn run(node: Node, place: Place, outbox: Rc<RefCell<Outbox>>, ledger: Rc<RefCell<Ledger>>) {
    let (address, user) = (SocketAddr::new(node.ip(), 4222), format!("u{}", place.account));
    let mut client = Client::log_in(&node, address, &user, "p").await;
    loop {
        let queued = poll_fn(|cx| {
            let Outbox { text, waker } = &mut *outbox.borrow_mut();
            *waker = Some(cx.waker().clone());
            if text.is_empty() { Poll::Pending } else { Poll::Ready(Some(mem::take(text))) }
        });
        let response = async {
            match client.frame().await {
                Some(Frame::Message(message)) => ledger.borrow_mut().receive(message),
                Some(Frame::Ping) => Some("PONG\r\n".into()),
                Some(Frame::Info(_)) => None,
                other => panic!("{place:?} got {other:?}"),
            }
        };
        if let Some(text) = future::or(queued, response).await {
            client.send(text).await;
        }
    }
}
