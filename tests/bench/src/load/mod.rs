//! The load generator. It shares the machine with the server, so one thread drives all of a
//! measurement's sockets, writes blocks that were encoded beforehand, and blocks when idle.

mod flow;
mod inbox;
mod link;
mod traffic;

pub(crate) use self::{
    flow::Flow,
    inbox::Inbox,
    link::{Link, READ_SIZE, Reactor},
    traffic::{Message, Traffic, scatter},
};
