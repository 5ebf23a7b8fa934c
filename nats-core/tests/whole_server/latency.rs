//! Latency metrics, whose times are exact on a simulated clock.

use std::time::Duration;

use nats_core::testing::TestServer;

const CONFIG: &str = "accounts {
    A { users: [{ user: a, password: p }], imports: [{ service: { account: B, subject: s } }] }
    B { users: [{ user: b, password: p }], exports: [{ service: s, latency: m, threshold: '1s' }] }
}";

#[test]
fn metric_has_the_time_until_the_response_or_comes_at_the_threshold() {
    let mut server = TestServer::new(CONFIG.parse().unwrap()).unwrap();
    let [requester, responder] = ["a", "b"].map(|user| {
        let client = server.connect();
        let connect = format!(r#"CONNECT {{"verbose":false,"user":"{user}","pass":"p"}}"#);
        server.send(client, format!("{connect}\r\nSUB s 1\r\nSUB m 2\r\n").as_bytes());
        server.receive(client);
        client
    });
    let receive = |server: &mut TestServer| String::from_utf8(server.receive(responder)).unwrap();

    server.send(requester, b"PUB s inbox 0\r\n\r\nPUB s inbox 0\r\n\r\n");
    let requests = receive(&mut server);
    let reply = requests.split(' ').find(|word| word.starts_with("_R_.")).unwrap();
    server.advance(Duration::from_millis(300));
    server.send(responder, format!("PUB {reply} 0\r\n\r\n").as_bytes());
    let metric = receive(&mut server);
    assert!(metric.contains(r#""service":300000000,"system":0,"total":300000000"#), "{metric}");

    server.advance(Duration::from_millis(699));
    assert_eq!(receive(&mut server), "");
    server.advance(Duration::from_millis(1));
    assert_eq!(receive(&mut server).matches(r#""status":504"#).count(), 1);
}
