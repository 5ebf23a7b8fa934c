use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

/// A loopback port that is bound but not listened on. The system gives it to nobody else, yet a
/// server that sets `SO_REUSEADDR` can listen on it, also after a restart.
#[derive(Debug)]
pub(crate) struct Reservation(Socket);

impl Reservation {
    pub(crate) fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket opens");
        socket.set_reuse_address(true).expect("SO_REUSEADDR is set");
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).expect("a port is free");
        Self(socket)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().ok().and_then(|bound| bound.as_socket()).expect("the socket is bound")
    }
}

/// A port on 127.0.0.1 for a server to listen on, reserved for as long as the tests run.
pub fn free_port() -> u16 {
    Box::leak(Box::new(Reservation::new())).address().port()
}
