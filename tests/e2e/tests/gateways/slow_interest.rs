//! A supercluster in which the interest of the first cluster can be held back.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use natsd_e2e::{Client, MemberConfig, Message, ServerIndex, Supercluster, Target};

/// The other clusters dial `c0` through relays, so its interest comes to them through those.
pub(crate) struct SlowInterest {
    pub(crate) servers: Supercluster,
    relays: Vec<SocketAddr>,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// No byte passes from `c0` while this is locked for writing.
    gate: RwLock<()>,
    is_stopped: AtomicBool,
}

impl SlowInterest {
    pub(crate) fn start(
        clusters: &[&[Target]],
        config: impl Fn(ServerIndex) -> MemberConfig,
    ) -> Self {
        let (mut servers, state) = (Supercluster::plan(clusters), Arc::<State>::default());
        let mut relays = Vec::new();
        for server in servers.servers() {
            let mut config = config(server);
            if server.0 == 0 {
                let relay = start_relay(servers.gateway_address(server), state.clone());
                config.gateway = format!("advertise: '{relay}'");
                relays.push(relay);
            }
            // Only what `c0` advertises tells the others of it.
            config.remotes = Some((1..clusters.len()).collect());
            servers.add(server, &config);
        }
        servers.wait_until_linked();
        Self { servers, relays, state }
    }

    /// Until the result is dropped, no other cluster learns of a subscription in `c0`.
    pub(crate) fn hold(&self) -> impl Drop {
        self.state.gate.write().unwrap()
    }
}

impl Drop for SlowInterest {
    fn drop(&mut self) {
        self.state.is_stopped.store(true, SeqCst);
        self.relays.iter().for_each(|relay| drop(TcpStream::connect(relay)));
    }
}

fn start_relay(gateway: SocketAddr, state: Arc<State>) -> SocketAddr {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for dialler in listener.incoming().flatten().take_while(|_| !state.is_stopped.load(SeqCst))
        {
            let state = state.clone();
            thread::spawn(move || relay(&dialler, gateway, &state.gate));
        }
    });
    address
}

fn relay(mut dialler: &TcpStream, gateway: SocketAddr, gate: &RwLock<()>) -> io::Result<()> {
    let mut gateway = &TcpStream::connect(gateway)?;
    thread::scope(|scope| {
        scope.spawn(move || {
            let _ = io::copy(&mut { dialler }, &mut { gateway });
            gateway.shutdown(Shutdown::Both)
        });
        let mut buffer = [0; 4096];
        while let Ok(len @ 1..) = gateway.read(&mut buffer) {
            let _open = gate.read();
            if dialler.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        dialler.shutdown(Shutdown::Both)
    })
}

/// Sends a request from an inbox that is made in the same write, and returns the response. `respond`
/// is given that inbox.
///
/// A response is mapped for only 2 s, which a busy machine may miss. So this tries a few times.
#[track_caller]
pub(crate) fn ask_from_new_inbox(
    requester: &mut Client,
    (subject, payload): (&str, &str),
    mut respond: impl FnMut(&str),
) -> Message {
    for _ in 0..5 {
        let (inbox, size) = (format!("_INBOX.{:x}", fastrand::u64(..)), payload.len());
        requester.send(format!("SUB {inbox} new\r\nPUB {subject} {inbox} {size}\r\n{payload}\r\n"));
        respond(&inbox);
        let deadline = Instant::now() + Duration::from_secs(5);
        let response = requester.message_before(deadline);
        requester.send("UNSUB new\r\n");
        match response {
            Some(response) => return response,
            None => drop(requester.drain()),
        }
    }
    panic!("no response to {subject} finds its new inbox");
}
