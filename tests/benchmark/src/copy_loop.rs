//! The lower bound on a server's cost: a process that only copies bytes between two sockets.

use std::{
    io::{Read, Write},
    net::{Ipv4Addr, TcpListener},
};

use anyhow::Result;

/// Copies from the third accepted connection to the second. The first connection is the launcher's
/// check that the port is open.
pub(crate) fn serve(port: u16) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    listener.accept()?;
    let (mut subscriber, _) = listener.accept()?;
    let (mut publisher, _) = listener.accept()?;
    subscriber.set_nodelay(true)?;
    // Not `io::copy`, which may use `splice`: a real server must read the bytes into user space.
    let mut buffer = vec![0; 256 * 1024];
    loop {
        match publisher.read(&mut buffer)? {
            0 => return Ok(()),
            read => subscriber.write_all(&buffer[..read])?,
        }
    }
}
