use nats_core::ConnectionId;
use nats_core::protocol::{ClientOp, Limits, Message, Parsed, ServerOp};
use nats_core::testing::TestServer;
use serde_json::Value;

pub(crate) const CONNECT: &str = "CONNECT {\"verbose\":false,\"headers\":true}\r\nSUB inbox 0\r\n";

/// A client whose requests have the reply subject `inbox`.
#[derive(Clone, Copy)]
pub(crate) struct Client(pub(crate) ConnectionId);

#[derive(Debug)]
pub(crate) struct Received {
    pub(crate) reply: String,
    pub(crate) headers: String,
    pub(crate) payload: String,
}

impl Client {
    pub(crate) fn connect(server: &mut TestServer) -> Self {
        let client = Self(server.connect());
        client.send(server, CONNECT);
        client
    }

    pub(crate) fn system(server: &mut TestServer) -> Self {
        let client = Self(server.connect());
        client.send(server, &CONNECT.replace('{', r#"{"user":"sys","pass":"sys","#));
        client
    }

    pub(crate) fn send(self, server: &mut TestServer, text: &str) {
        server.send(self.0, text.as_bytes());
    }

    pub(crate) fn send_request(self, server: &mut TestServer, subject: &str, payload: &str) {
        server.send(self.0, &request(subject, payload));
    }

    pub(crate) fn receive(self, server: &mut TestServer) -> Vec<Received> {
        messages(&server.receive(self.0))
    }

    pub(crate) fn payloads(self, server: &mut TestServer) -> Vec<String> {
        self.receive(server).into_iter().map(|it| it.payload).collect()
    }

    #[track_caller]
    pub(crate) fn reply(self, server: &mut TestServer) -> Value {
        let [reply] = self.payloads(server).try_into().unwrap();
        serde_json::from_str(&reply).unwrap()
    }

    #[track_caller]
    pub(crate) fn request(self, server: &mut TestServer, subject: &str, payload: &str) -> Value {
        self.send_request(server, subject, payload);
        self.reply(server)
    }

    /// Creates the stream `S` on the subjects `s.*`, with the pull consumer `C`.
    pub(crate) fn create_stream(self, server: &mut TestServer) {
        let stream = self.request(server, "$JS.API.STREAM.CREATE.S", STREAM);
        assert_eq!(stream["did_create"], true, "{stream}");
        let config = r#"{"stream_name":"S","config":{"durable_name":"C","ack_policy":"explicit"}}"#;
        assert_eq!(self.request(server, "$JS.API.CONSUMER.CREATE.S.C", config)["name"], "C");
    }

    pub(crate) fn stored_messages(self, server: &mut TestServer) -> u64 {
        self.request(server, "$JS.API.STREAM.INFO.S", "")["state"]["messages"].as_u64().unwrap()
    }
}

pub(crate) const STREAM: &str = r#"{"name":"S","subjects":["s.*"]}"#;

pub(crate) fn request(subject: &str, payload: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let message = Message::new(subject.as_bytes(), payload.as_bytes()).with_reply(b"inbox");
    ClientOp::Pub(message).encode(&mut bytes);
    bytes
}

pub(crate) fn messages(mut bytes: &[u8]) -> Vec<Received> {
    let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
    let mut received = Vec::new();
    while let Parsed::Complete { op, len } = ServerOp::parse(bytes, &Limits::default()).unwrap() {
        if let ServerOp::Msg { message: Message { reply, headers, payload, .. }, .. } = op {
            let reply = text(reply.unwrap_or_default());
            received.push(Received { reply, headers: text(headers), payload: text(payload) });
        }
        bytes = &bytes[len..];
    }
    received
}

/// The requests that create the streams `a` and `b`, each of which republishes to the other.
pub(crate) fn streams_that_feed_each_other() -> Vec<u8> {
    let create = |name, next| {
        let republish = format!(r#""republish":{{"src":"{name}","dest":"{next}"}}"#);
        let config = format!(r#"{{"name":"{name}","storage":"memory",{republish}}}"#);
        request(&format!("$JS.API.STREAM.CREATE.{name}"), &config)
    };
    [create("a", "b"), create("b", "a")].concat()
}
