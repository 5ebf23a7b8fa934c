//! Ports that no other test or program can take.

use std::net::{Ipv4Addr, SocketAddr};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

/// A port on 127.0.0.1 for a server to listen on.
///
/// It stays bound, but not listened on, for as long as the tests run. The system gives it to nobody
/// else, so whoever still dials a server that has gone reaches no stranger. A server that sets
/// `SO_REUSEADDR` can listen on it all the same, also after a restart.
pub fn free_port() -> u16 {
    allow_all_descriptors();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket opens");
    socket.set_reuse_address(true).expect("SO_REUSEADDR is set");
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).expect("a port is free");
    let bound = Box::leak(Box::new(socket)).local_addr().ok().and_then(|bound| bound.as_socket());
    bound.expect("the socket is bound").port()
}

/// The ports and clients of a test binary add up to more than the usual soft limit.
fn allow_all_descriptors() {
    const ENOUGH: u64 = 10_000;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(ENOUGH, |maximum| maximum.min(ENOUGH));
    if current.is_some_and(|current| current < wanted) {
        let raised = Rlimit { current: Some(wanted), maximum };
        setrlimit(Resource::Nofile, raised).expect("a soft limit can be raised");
    }
}
