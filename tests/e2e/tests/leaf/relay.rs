//! A TCP relay in front of a hub, which counts and delays bytes, and can act as an HTTP proxy.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

pub(crate) struct Relay {
    pub(crate) port: u16,
    pub(crate) state: Arc<State>,
}

#[derive(Default)]
pub(crate) struct State {
    /// The bytes relayed in either direction.
    pub(crate) bytes: AtomicU64,
    pub(crate) delay_ms: AtomicU64,
    /// If set, each connection starts with an HTTP request, and is sent this response. Only one with
    /// status 200 opens the tunnel.
    pub(crate) response: Mutex<Option<&'static str>>,
    pub(crate) requests: Mutex<Vec<String>>,
    is_stopped: AtomicBool,
}

impl Relay {
    /// Relays every connection to `target` on loopback, whatever its request names.
    pub(crate) fn start(target: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = relay.state.clone();
        thread::spawn(move || {
            for leaf in listener.incoming().flatten().take_while(|_| !state.is_stopped.load(SeqCst))
            {
                let state = state.clone();
                thread::spawn(move || state.serve(&leaf, target));
            }
        });
        relay
    }

    pub(crate) fn respond_with(&self, response: &'static str) {
        *self.state.response.lock().unwrap() = Some(response);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.is_stopped.store(true, SeqCst);
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

impl State {
    fn serve(&self, mut leaf: &TcpStream, target: u16) -> std::io::Result<()> {
        let response = *self.response.lock().unwrap();
        if let Some(response) = response {
            let (mut request, mut byte) = (String::new(), [0]);
            while !request.ends_with("\r\n\r\n") {
                leaf.read_exact(&mut byte)?;
                request.push(byte[0].into());
            }
            self.requests.lock().unwrap().push(request);
            leaf.write_all(response.as_bytes())?;
            if !response.contains(" 200 ") {
                return leaf.read_exact(&mut byte);
            }
        }
        let hub = TcpStream::connect((Ipv4Addr::LOCALHOST, target))?;
        thread::scope(|threads| {
            threads.spawn(|| self.copy(&hub, leaf));
            self.copy(leaf, &hub);
        });
        Ok(())
    }

    fn copy(&self, mut from: &TcpStream, mut to: &TcpStream) {
        let mut buffer = vec![0; 64 << 10];
        let _ = to.set_nodelay(true);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            self.bytes.fetch_add(len as u64, SeqCst);
            thread::sleep(Duration::from_millis(self.delay_ms.load(SeqCst)));
            if to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
