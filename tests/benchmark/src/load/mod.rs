//! The load generator. To leave the machine's CPU to the server, one thread drives all of a
//! measurement's sockets, writes pre-encoded blocks, and blocks when idle.

mod api;
mod connection;
mod inbox;
mod pub_sub;
mod traffic;

pub(crate) use self::{
    api::{Api, wait_for},
    connection::{Connection, READ_SIZE, Reactor},
    inbox::{Inbox, write_publish},
    pub_sub::PubSub,
    traffic::{Message, Traffic, pseudo_random},
};
