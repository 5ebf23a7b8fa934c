//! A cluster of three, and a client that asks any member that is running.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use crate::config::Options;
use crate::testing::TestNetwork;

pub(super) struct Cluster {
    pub(super) network: TestNetwork,
    pub(super) rng: Rng,
    requests: u64,
}

impl Cluster {
    pub(super) fn new(seed: u64) -> Self {
        let mut options = Options::default();
        options.jetstream.enabled = true;
        let network = TestNetwork::cluster(3, options, seed).unwrap();
        Self { network, rng: Rng::with_seed(seed), requests: 0 }
    }

    /// Makes one request, and waits up to half a second for a JSON response.
    pub(super) fn try_request(&mut self, subject: &str, id: &str, body: &str) -> Option<Value> {
        let at = self.rng.usize(..3);
        let server = Some(self.network.server(at)).filter(|server| server.is_running())?;
        let client = server.connect();
        self.requests += 1;
        let (inbox, headers) = (self.requests, format!("NATS/1.0\r\nNats-Msg-Id: {id}\r\n\r\n"));
        let sizes = (headers.len(), headers.len() + body.len());
        let request = format!(
            "CONNECT {{\"verbose\":false,\"headers\":true}}\r\nSUB _INBOX.{inbox} 1\r\n\
             HPUB {subject} _INBOX.{inbox} {} {}\r\n{headers}{body}\r\n",
            sizes.0, sizes.1
        );
        server.receive(client);
        server.send(client, request.as_bytes());
        let mut received = Vec::new();
        let response = (0..20).find_map(|_| {
            received.append(&mut self.network.server(at).receive(client));
            let text = String::from_utf8_lossy(&received);
            let response = text.lines().find_map(|line| serde_json::from_str(line).ok());
            if response.is_none() {
                self.network.advance(Duration::from_millis(25));
            }
            response
        });
        self.network.server(at).hang_up(client);
        response
    }

    /// Repeats a request until the cluster has handled it.
    pub(super) fn request(&mut self, subject: &str, id: &str, body: &str) -> Value {
        let is_final = |response: &Value| response["error"]["code"] != 503;
        let response = (0..200).find_map(|_| {
            let response = self.try_request(subject, id, body).filter(is_final);
            if response.is_none() {
                self.network.advance(Duration::from_millis(25));
            }
            response
        });
        response.unwrap_or_else(|| {
            let last = self.try_request(subject, id, body);
            panic!("no response to {subject}: {last:?} {:#?}", self.logs())
        })
    }

    pub(super) fn api(&mut self, api: &str, body: &str) -> Value {
        self.request(&format!("$JS.API.{api}"), "", body)
    }

    /// Waits until a stream has `replicas` that are all current.
    pub(super) fn settle(&mut self, stream: &str, replicas: usize) -> Value {
        let mut info = Value::Null;
        for _ in 0..100 {
            info = self.api(&format!("STREAM.INFO.{stream}"), "")["cluster"].take();
            let others = info["replicas"].as_array().map_or(&[][..], Vec::as_slice);
            let is_current = |peer: &Value| peer["current"] == true && peer["lag"].is_null();
            if others.len() + 1 == replicas
                && others.iter().all(is_current)
                && info["desired"].is_null()
            {
                return info;
            }
            self.network.advance(Duration::from_millis(200));
        }
        panic!("{stream} does not settle: {info} {:#?}", self.logs());
    }

    pub(super) fn logs(&mut self) -> [Vec<String>; 3] {
        [0, 1, 2].map(|at| {
            let lines = self.network.server(at).take_log().into_iter().map(|(_, line)| line);
            lines.filter(|line| line.starts_with("JetStream")).collect()
        })
    }
}
