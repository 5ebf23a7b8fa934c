//! Routes between the members of a JetStream cluster. The test is JetStream's internal client on
//! this server, and the other end of each route.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use super::{DialRequest, Server};
use crate::internal::{Inbound, InboundIter, InternalClient, SendQueue};
use crate::output::WriteOutcome;
use crate::protocol::{MAX_MEMBER_DATA, Message};
use crate::router::{InputStatus, Router};
use crate::steps::{Driver, Queues};
use crate::types::{AccountId, CloseReason, ConnectionId, Event, Time};

const NOW: Time = Time::UNIX_EPOCH;
const MEMBER: &str = r#""natsd_version":"1","natsd_jetstream":true,"natsd_member":[2,2]"#;

struct Node {
    server: Server,
    client: InternalClient,
}

impl Node {
    fn new(routes: &str, more: &str) -> Self {
        let config = format!(
            "server_name: here, jetstream {{ clustered: false }}, no_system_account: true
            cluster {{ name: c, listen: '127.0.0.1:6222', routes: [{routes}] }}\n{more}"
        );
        let mut server = Server::new(config.parse().unwrap(), [1; 32], NOW).unwrap();
        let client = server.driver.write(|state, queues, out, now| {
            let client = InternalClient::open(&mut state.router, out, now);
            queues.add_internal(client.id(), false);
            client
        });
        let mut node = Self { server, client };
        node.send(SendQueue::join_cluster);
        node.inputs();
        node
    }

    fn send(&mut self, fill: impl FnOnce(&mut SendQueue)) {
        let (mut queue, Self { server, client }) = (SendQueue::default(), self);
        fill(&mut queue);
        while server
            .driver
            .step(NOW, |mut access, out| client.send(&mut queue, access.only_router(), out, NOW))
            != InputStatus::Done
        {}
    }

    /// Describes each queued input of the internal client.
    fn inputs(&mut self) -> Vec<String> {
        let describe = |input: Inbound<'_>| match input {
            Inbound::Member { link, present } => format!("member {} {present}", link.cid()),
            Inbound::Peer { link, bytes } => format!("data {} {}", link.cid(), text(bytes)),
            Inbound::Message { is_restricted, permissions, .. } => {
                format!("message {is_restricted} {}", text(permissions))
            }
            other => format!("{other:?}"),
        };
        self.server.driver.update_queue(self.client.id(), |queue, pool| {
            let Some(mut write) = queue.start_write() else { return Vec::new() };
            let bytes = write.slices().collect::<Vec<_>>().concat();
            write.advance(bytes.len(), pool);
            queue.finish_write(write, WriteOutcome::Flushed, NOW);
            InboundIter::new(&bytes).map(describe).collect()
        })
    }

    fn router<T>(&self, read: impl FnOnce(&Router) -> T) -> T {
        read(&self.server.driver.state.read().router)
    }

    fn write(&mut self, link: ConnectionId, bytes: &str) {
        self.server.handle_input(link, bytes.as_bytes(), NOW);
    }

    fn read(&mut self, link: ConnectionId) -> String {
        text(&self.server.take_output(link, NOW))
    }

    /// Accepts a route from the server `id`, whose INFO also has `fields`.
    fn accept(&mut self, id: &str, fields: &str) -> ConnectionId {
        let link = self.server.accept_route("127.0.0.1:1".parse().unwrap(), NOW);
        self.write(link, &format!("CONNECT {{\"cluster\":\"c\"}}\r\n{}", info(id, fields)));
        link
    }

    fn answer(&mut self, dial: DialRequest, id: &str) -> ConnectionId {
        let link = self.server.handle_dialled(dial, "127.0.0.1:1".parse().unwrap(), NOW);
        self.write(link, &info(id, MEMBER));
        link
    }

    fn log(&mut self) -> String {
        let events = core::iter::from_fn(|| self.server.poll_event());
        events.map(|Event::Log { line, .. }| line).collect()
    }
}

fn info(id: &str, fields: &str) -> String {
    let common = r#""cluster":"c","headers":true,"lnoc":true,"lnocu":true,"port":1"#;
    format!("INFO {{\"server_id\":\"{id}\",\"server_name\":\"name-{id}\",{common},{fields}}}\r\n")
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

#[test]
fn data_flows_in_order_while_the_route_is_open_and_counts_as_no_message() {
    let mut node = Node::new("", "max_payload: 4");
    let link = node.accept("Z", MEMBER);
    assert!(node.read(link).contains(r#""natsd_member":[2,2]"#));
    assert_eq!(node.router(|it| it.member_name(link).map(String::from)).unwrap(), "name-Z");
    for byte in "RJS 7\r\nab\r\ncde\r\nRJS 0\r\n\r\n".chars() {
        node.write(link, &byte.to_string());
    }
    assert_eq!(node.inputs(), ["member 1 true", "data 1 ab\r\ncde", "data 1 "]);

    node.write(link, "RS+ $G a\r\n");
    node.send(|queue| {
        queue.send_to_member(link, &[b"one ", b"two"]);
        queue.subscribe(AccountId::GLOBAL, b"b", None, 1);
        queue.publish(AccountId::GLOBAL, Message::new(b"a", b"m"));
        queue.send_to_member(link, &[b"3"]);
    });
    let sent = "RJS 7\r\none two\r\nRS+ $G b\r\nRMSG $G a 1\r\nm\r\nRJS 1\r\n3\r\n";
    assert_eq!(node.read(link), sent);
    let stats = node.router(|it| it.report(it.peer(link)));
    assert_eq!((stats.received.messages, stats.sent.messages), (0, 1));

    node.server.handle_close(link, CloseReason::ClientClosed, NOW);
    assert_eq!(node.inputs(), ["member 1 false"]);
    let successor = node.accept("Y", MEMBER);
    assert_eq!(successor.index(), link.index());
    node.read(successor);
    node.send(|queue| queue.send_to_member(link, &[b"late"]));
    assert_eq!(node.read(successor), "");
}

#[test]
fn data_above_the_limit_closes_the_route() {
    let mut node = Node::new("", "");
    let (link, most) = (node.accept("Z", MEMBER), "x".repeat(MAX_MEMBER_DATA));
    node.write(link, &format!("RJS {MAX_MEMBER_DATA}\r\n{most}\r\nRJS {}\r\n", most.len() + 1));
    assert!(node.read(link).contains("-ERR 'maximum payload exceeded"));
    assert!(node.inputs() == ["member 1 true", &format!("data 1 {most}"), "member 1 false"]);
}

#[test]
fn server_that_is_no_member_is_explained_and_may_use_no_member_operation() {
    let natsd = r#""natsd_version":"1","natsd_jetstream":true"#;
    for (fields, warning) in [
        (r#""natsd_version":"1""#.into(), None),
        (r#""jetstream":true"#.into(), Some("it is a nats-server")),
        (natsd.into(), Some("its JetStream is not clustered")),
        (format!(r#"{natsd},"natsd_member":[3,4]"#), Some("no version of the replication")),
        (format!(r#"{MEMBER},"domain":"other""#), Some("their domains differ")),
    ] {
        for operation in ["RJS 1\r\nx\r\n", "RJP {} RMSG $G a 0\r\n\r\n"] {
            let mut node = Node::new("", "");
            let link = node.accept("Z", &fields);
            assert_eq!(
                node.log().contains(warning.unwrap_or("runs JetStream too")),
                warning.is_some()
            );
            node.send(|queue| queue.send_to_member(link, &[b"x"]));
            node.write(link, operation);
            let output = node.read(link);
            assert!(!output.contains("RJS 1"), "{output}");
            assert!(output.contains("is not allowed on this connection"), "{output}");
            assert_eq!(node.inputs(), [""; 0]);
        }
    }
}

#[test]
fn replaced_route_closes_before_its_successor_opens() {
    let mut node = Node::new("'nats://127.0.0.1:1'", "");
    let dial = node.server.poll_dial().unwrap();
    // This server's id is the lower one, so the route that it dialled stays.
    let (first, second) = (node.accept("Z", MEMBER), node.answer(dial, "Z"));
    node.write(first, "RJS 1\r\na\r\n");
    node.write(second, "RJS 1\r\nb\r\n");
    assert_eq!(node.inputs(), ["member 1 true", "member 1 false", "member 2 true", "data 2 b"]);
    assert_eq!(node.router(|it| it.member_links().collect::<Vec<_>>()), [second]);
}

#[test]
fn routes_have_answered_once_each_url_and_each_gossiped_server_was_reached() {
    let mut node = Node::new("'nats://127.0.0.1:1', 'nats://127.0.0.1:6222'", "");
    let has_answers = |node: &Node| node.router(Router::have_routes_answered);
    let (other, own) = (node.server.poll_dial().unwrap(), node.server.poll_dial().unwrap());
    let id = node.router(|it| it.id().to_string());
    node.answer(own, &id);
    node.server.handle_dial_failure(other, "refused", NOW);
    assert!(!has_answers(&node));

    node.server.handle_timeout(NOW + Duration::from_secs(1));
    let retry = node.server.poll_dial().unwrap();
    let link = node.answer(retry, "Z");
    assert!(has_answers(&node));

    node.write(link, &info("Y", r#""ip":"nats-route://127.0.0.1:2/""#));
    assert!(!has_answers(&node));
    let gossiped = node.server.poll_dial().unwrap();
    node.server.handle_dial_failure(gossiped, "refused", NOW);
    node.server.handle_close(link, CloseReason::ClientClosed, NOW);
    assert!(has_answers(&node));
}

#[test]
fn only_messages_that_need_them_carry_permissions_and_only_to_members() {
    let users = "authorization { users: [{user: free, password: p},
        {user: writer, password: p, permissions: {publish: ['s.>', '$JS.>'], subscribe: '_INBOX.>'}},
        {user: reader, password: p, permissions: {subscribe: {deny: 's.secret q'}}}] }";
    let mut node = Node::new("", users);
    let [member, plain] = [node.accept("Z", MEMBER), node.accept("Y", r#""natsd_version":"1""#)];
    for link in [member, plain] {
        node.write(link, "RS+ $G >\r\n");
        node.read(link);
    }
    let schedule = "HPUB s.a 30 30\r\nNATS/1.0\r\nNats-Schedule: x\r\n\r\n";
    let get = "PUB $JS.API.DIRECT.GET.S _INBOX.a 0\r\n";
    for (user, publish, start) in [
        ("free", get, "RMSG "),
        ("free", schedule, "HMSG "),
        ("writer", "PUB s.a _INBOX.a 0\r\n", "RMSG "),
        ("writer", get, "RMSG "),
        ("writer", "PUB s.a other 0\r\n", "RJP {} RMSG "),
        ("writer", schedule, r#"RJP {"publish":[["s.>","$JS.>"],[]]} HMSG "#),
        ("reader", "PUB s.a 0\r\n", "RMSG "),
        ("reader", "PUB s.a _INBOX.a 0\r\n", r#"RJP {"reply":true} RMSG "#),
        ("reader", get, r#"RJP {"reply":true,"subscribe":[[],["s.secret\u0020q"]]} RMSG "#),
    ] {
        let client = node.server.accept(None, NOW);
        let connect = format!(r#"CONNECT {{"user":"{user}","pass":"p","headers":true}}"#);
        node.write(client, &format!("{connect}\r\n{publish}\r\n"));
        let (to_member, to_plain) = (node.read(member), node.read(plain));
        assert!(to_member.starts_with(start), "{user}: {to_member}");
        assert_eq!(to_member[start.len() - "RMSG ".len()..], to_plain);
    }
}

#[test]
fn permissions_apply_to_one_message() {
    let mut node = Node::new("", "");
    let link = node.accept("Z", MEMBER);
    node.send(|queue| queue.subscribe(AccountId::GLOBAL, b"a", None, 1));
    for byte in "RJP {} RMSG $G a r 1\r\nx\r\nRMSG $G a r 1\r\nx\r\n".chars() {
        node.write(link, &byte.to_string());
    }
    assert_eq!(node.inputs()[1..], ["message false {}", "message false "]);
    for line in ["RJP {}", "RJP {} PING", "RJP {} RJP {} RMSG $G a 0", "RJP {} RMSG $G"] {
        let link = node.accept(&format!("Y{}", line.len()), MEMBER);
        node.write(link, &format!("{line}\r\n"));
        assert!(node.read(link).contains("-ERR"), "{line}");
    }
}
