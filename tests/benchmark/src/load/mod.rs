//! The load generator. To leave the machine's CPU to the server, one thread drives all of a
//! measurement's sockets, writes pre-encoded blocks, and blocks when idle.

mod connection;
mod inbox;
mod pub_sub;
mod traffic;

pub(crate) use self::{
    connection::{Connection, READ_SIZE, Reactor},
    inbox::Inbox,
    pub_sub::PubSub,
    traffic::{Message, Traffic, pseudo_random},
};
