//! The system account across clusters: requests, events, connection limits, resolvers and callouts.

use std::thread;

use natsd_e2e::Target::Tokio;
use natsd_e2e::jwt::{Operator, claims_of, issue, user_jwt};
use natsd_e2e::{Client, MemberConfig, Process, Supercluster, eventually};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    requests_and_events_reach_every_cluster_once,
    connection_limit_counts_all_clusters,
    account_jwts_are_pushed_and_looked_up_across_clusters,
    callout_service_may_be_in_another_cluster,
);

/// The error is the server's first frame.
fn try_connect(server: &Process, mut fields: Value) -> Result<Client, String> {
    let mut client = server.dial();
    client.info();
    fields["verbose"] = false.into();
    client.send(format!("CONNECT {fields}\r\nPING\r\n"));
    match String::from_utf8(client.frame().unwrap_or_default()).unwrap() {
        frame if frame == "PONG\r\n" => Ok(client),
        frame => Err(frame),
    }
}

/// Asserts that exactly the servers `expected` respond to a request.
#[track_caller]
fn expect_responders(
    (servers, client): (&Supercluster, &mut Client),
    (subject, body): (&str, &str),
    expected: &[&str],
) {
    let inbox = format!("_INBOX.{:x}", fastrand::u64(..));
    client.subscribe(&format!("{inbox} {inbox}"));
    client.publish(&format!("{subject} {inbox}"), body);
    let name = |report: Value| report["server"]["name"].as_str().unwrap().to_owned();
    let mut names = Vec::from_iter(expected.iter().map(|_| name(client.message().json())));
    names.sort();
    assert_eq!(names, expected, "{subject} {body}");
    servers.sync_as("sys", &[]);
    client.barrier();
}

fn requests_and_events_reach_every_cluster_once(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[2, 2]));
    let all = ["c0n0", "c0n1", "c1n0", "c1n1"];
    let mut users = Vec::from_iter(servers.running().into_iter().map(|it| servers[it].client()));
    ["a", "sys"].into_iter().for_each(|user| servers.sync_as(user, &[]));
    for server in [(0, 0), (0, 1)] {
        let system = &mut servers[server].log_in("sys", "p");
        expect_responders((&servers, system), ("$SYS.REQ.SERVER.PING", ""), &all);
        let filtered = ("$SYS.REQ.SERVER.PING.VARZ", r#"{"cluster":"c1"}"#);
        expect_responders((&servers, system), filtered, &all[2..]);
        for subject in ["$SYS.REQ.ACCOUNT.PING.CONNZ", "$SYS.REQ.ACCOUNT.PING.STATZ"] {
            expect_responders((&servers, &mut users[server.1]), (subject, ""), &all);
        }
    }
    let own = users[0].request("$SYS.REQ.ACCOUNT.PING.STATZ", r#"{"server_name":"c1n1"}"#).json();
    let accounts = own["data"]["account_statz"].as_array().unwrap();
    assert_eq!(Vec::from_iter(accounts.iter().map(|it| &it["acc"])), ["A"]);
    assert_eq!(users[0].request("$SYS.REQ.USER.INFO", "").json()["data"]["user"], "a");

    let mut watcher = servers[(0, 0)].log_in("sys", "p");
    watcher.subscribe("$SYS.ACCOUNT.B.CONNECT plain\r\nSUB $SYS.ACCOUNT.B.CONNECT q member");
    servers.sync_as("sys", &[]);
    for server in [(1, 0), (1, 1)] {
        let _client = servers[server].log_in("b", "p");
        let mut events = [watcher.message(), watcher.message()];
        events.sort_by(|one, other| one.sid.cmp(&other.sid));
        assert_eq!(events.each_ref().map(|it| &it.sid), ["member", "plain"]);
        let sender = &events[0].json()["server"];
        assert_eq!([&sender["name"], &sender["cluster"]], [&*Supercluster::name(server), "c1"]);
    }
    servers.sync_as("sys", &[]);
    watcher.barrier();
    users.iter_mut().for_each(Client::barrier);
}

fn with_connection_limit() -> MemberConfig {
    MemberConfig::top_level(
        "system_account: SYS, accounts {
            SYS { users: [{user: sys, password: p}] }
            A { users: [{user: a, password: p}], limits { max_connections: 1 } } }",
    )
}

fn try_user(server: &Process) -> Result<Client, String> {
    try_connect(server, json!({"user": "a", "pass": "p"}))
}

/// Returns a client of `full` once that makes `other` refuse clients. A client that gets in before
/// a count has arrived may cost `full` its client, which is then replaced.
fn fill_until_refused(full: &Process, other: &Process) -> Client {
    let mut client = None;
    eventually("a client is refused", || {
        client = try_user(full).ok().or(client.take());
        client.is_some() && try_user(other).is_err_and(|error| error.contains("maximum account"))
    });
    client.unwrap()
}

fn connection_limit_counts_all_clusters(pairing: Pairing) {
    let servers = Supercluster::start_with(&pairing.clusters(&[2, 1]), |_| with_connection_limit());
    servers.sync_as("sys", &[]);
    for (full, other) in [((1, 0), (0, 0)), ((1, 0), (0, 1)), ((0, 1), (1, 0))] {
        drop(fill_until_refused(&servers[full], &servers[other]));
        eventually("the client no longer counts", || try_user(&servers[other]).is_ok());
    }
}

/// A Go server counts the clients of a killed server for minutes.
#[test]
fn clients_of_a_killed_server_in_another_cluster_no_longer_count() {
    let mut servers = Supercluster::start_with(&[&[Tokio; 2][..]; 2], |_| with_connection_limit());
    // Neither has a link to the other.
    let observer = (0, 1 - servers.dialled((1, 0), 0).1);
    let killed = (1, 1 - servers.dialled(observer, 1).1);
    servers.sync_as("sys", &[]);
    let _client = fill_until_refused(&servers[killed], &servers[observer]);
    servers.kill(killed);
    eventually("a client is admitted", || try_user(&servers[observer]).is_ok());
}

fn account_jwts_are_pushed_and_looked_up_across_clusters(pairing: Pairing) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let servers = Supercluster::start_with(&pairing.clusters(&[1, 1, 1]), |(cluster, _)| {
        let kind = if cluster == 2 { "cache" } else { "full" };
        MemberConfig::top_level(operator.config(&format!("{{ type: {kind}, dir: jwt }}"), &[]))
    });
    let log_in = |cluster: usize, account: &KeyPair| {
        let claims = json!({"nats": {"bearer_token": true}});
        let jwt = user_jwt(account, &KeyPair::new_user().public_key(), claims);
        try_connect(&servers[(cluster, 0)], json!({"jwt": jwt}))
    };
    let (mut admin, jwt) =
        (log_in(0, &operator.system).unwrap(), operator.account(&account, json!({})));
    let file = servers[(1, 0)].path(&format!("jwt/{}.jwt", account.public_key()));
    eventually("the other full resolver has the JWT", || {
        admin.publish("$SYS.REQ.CLAIMS.UPDATE", &jwt);
        file.exists()
    });
    eventually("the cache resolver finds the account", || log_in(2, &account).is_ok());
    assert!(log_in(2, &KeyPair::new_account()).unwrap_err().contains("Authorization Violation"));
}

fn callout_service_may_be_in_another_cluster(pairing: Pairing) {
    let issuer = KeyPair::new_account();
    let config = format!(
        "system_account: SYS
         accounts {{ SYS {{}}, AUTH {{ users: [{{user: auth, password: p}}] }}, APP {{}} }}
         authorization {{ auth_callout {{ issuer: {}, account: AUTH, auth_users: [auth] }} }}",
        issuer.public_key()
    );
    let servers =
        Supercluster::start_with(&pairing.clusters(&[2, 1]), |_| MemberConfig::top_level(&config));
    let mut service = servers[(1, 0)].log_in("auth", "p");
    service.subscribe("$SYS.REQ.USER.AUTH 1");
    servers.sync_as("auth", &[]);

    // Each request of a server has a new inbox.
    for server in [&servers[(0, 0)], &servers[(0, 1)]] {
        thread::scope(|scope| {
            let login = scope.spawn(|| try_connect(server, json!({"user": "any", "pass": "p"})));
            let request = service.message();
            let claims = &claims_of(request.text())["nats"];
            let user = claims["user_nkey"].as_str().unwrap();
            let jwt = user_jwt(&issuer, user, json!({"aud": "APP"}));
            let response = json!({"aud": claims["server_id"]["id"],
                "nats": {"type": "authorization_response", "version": 2, "jwt": jwt}});
            service.publish(&request.reply.unwrap(), issue(&issuer, user, response, json!({})));
            login.join().unwrap().unwrap();
        });
    }
}
