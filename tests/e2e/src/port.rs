//! Ports that no other test or program can take.

use std::net::{Ipv4Addr, SocketAddr};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

/// Reserves a port on 127.0.0.1 for a server to listen on.
///
/// The port stays bound, but not listened on, until the test process exits. The OS therefore
/// assigns it to no other socket, and a peer that reconnects to a stopped server cannot reach an
/// unrelated one. A server that sets `SO_REUSEADDR` can still listen on it, also after a restart.
pub fn free_port() -> u16 {
    raise_descriptor_limit();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket opens");
    socket.set_reuse_address(true).expect("SO_REUSEADDR is set");
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).expect("a port is free");
    let bound = Box::leak(Box::new(socket)).local_addr().ok().and_then(|bound| bound.as_socket());
    bound.expect("the socket is bound").port()
}

/// A test binary's reserved ports and clients need more descriptors than the usual soft limit.
fn raise_descriptor_limit() {
    const NEEDED: u64 = 10_000;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let limit = maximum.map_or(NEEDED, |maximum| maximum.min(NEEDED));
    if current.is_some_and(|current| current < limit) {
        let raised = Rlimit { current: Some(limit), maximum };
        setrlimit(Resource::Nofile, raised).expect("a soft limit can be raised");
    }
}
