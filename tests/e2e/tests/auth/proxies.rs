//! Trusted proxies, with the test signing as the proxy.

use std::net::{Ipv4Addr, SocketAddr};

use natsd_e2e::jwt::Operator;
use natsd_e2e::{Client, Process, Target, eventually, free_port, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::callout::CalloutService;
use crate::jwt_users::user;
use crate::{Login, expect_auth_violation};

on_every_server!(
    configured_credentials_can_require_a_proxy,
    user_jwt_can_require_a_proxy,
    callout_user_can_require_a_proxy,
    leaf_users_can_require_a_proxy,
    reload_closes_the_connections_of_a_removed_proxy,
);

fn trusting(proxies: &[&KeyPair], rest: &str) -> String {
    let keys: String =
        proxies.iter().map(|it| format!("{{ key: {} }},", it.public_key())).collect();
    format!("http: '127.0.0.1:-1'\nproxies {{ trusted: [{keys}] }}\n{rest}")
}

#[track_caller]
fn wait_for_close(server: &Process, reason: &str) {
    eventually(&format!("a connection has closed with {reason:?}"), || {
        let closed = server.get("/connz?state=closed").json();
        closed["connections"].as_array().unwrap().iter().any(|it| it["reason"] == reason)
    });
}

#[track_caller]
fn assert_needs_proxy(server: &Process, login: &Login, proxy: &KeyPair) {
    login.expect_rejected(server);
    wait_for_close(server, "Proxy Required");
    login.through(&KeyPair::new_user()).expect_rejected(server);
    wait_for_close(server, "Proxy Not Trusted");
    login.through(proxy).connect(server);
}

fn configured_credentials_can_require_a_proxy(target: Target) {
    let (proxy, key) = (KeyPair::new_server(), KeyPair::new_user());
    let listed = |user: &str| format!("users: [{{ {user}, proxy_required: true }}]");
    for (block, login) in [
        ("token: t, proxy_required: true".into(), Login::new(json!({"auth_token": "t"}))),
        ("user: u, password: p, proxy_required: true".into(), Login::password("u", "p")),
        (listed("user: u, password: p"), Login::password("u", "p")),
        (listed(&format!("nkey: {}", key.public_key())), Login::nkey(&key)),
    ] {
        let config =
            trusting(&[&KeyPair::new_user(), &proxy], &format!("authorization {{ {block} }}"));
        let server = target.config(config).start();
        assert_needs_proxy(&server, &login, &proxy);
        Login::password("u", "wrong").through(&proxy).expect_rejected(&server);
    }
}

fn user_jwt_can_require_a_proxy(target: Target) {
    let (operator, account, proxy) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let config = operator.config("MEMORY", &[operator.account(&account, json!({}))]);
    let server = target.config(trusting(&[&proxy], &config)).start();
    assert_needs_proxy(&server, &user(&account, json!({"nats": {"proxy_required": true}})), &proxy);
    user(&account, json!({})).connect(&server);
}

fn callout_user_can_require_a_proxy(target: Target) {
    let (issuer, proxy) = (KeyPair::new_account(), KeyPair::new_user());
    let config = format!(
        "authorization {{ users: [{{ user: auth, password: pw }}]
           auth_callout {{ issuer: {}, auth_users: [auth] }} }}",
        issuer.public_key()
    );
    let server = target.config(trusting(&[&proxy], &config)).start();
    let mut service = CalloutService::new(Login::password("auth", "pw").connect(&server), issuer);
    let mut log_in = |login: Login| {
        let client = login.send_connect(&server);
        service.grant(json!({"aud": "$G", "nats": {"proxy_required": true}}));
        client
    };
    log_in(Login::password("ann", "a")).expect_error("Authorization Violation");
    log_in(Login::password("ann", "a").through(&proxy)).barrier();
}

fn leaf_users_can_require_a_proxy(target: Target) {
    let (proxy, port) = (KeyPair::new_user(), free_port());
    for block in [
        "user: u, password: p, proxy_required: true",
        "users: [{ user: u, password: p }], proxy_required: true",
        "users: [{ user: u, password: p, proxy_required: true }]",
    ] {
        let config =
            format!("leafnodes {{ listen: '127.0.0.1:{port}', authorization {{ {block} }} }}");
        let server = target.config(trusting(&[&proxy], &config)).start();
        server.wait_for_log("Listening for leafnode connections");
        let log_in = |login: Login| {
            let mut leaf = Client::dial(SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
            let info = leaf.info();
            leaf.send(login.connect_line(&info));
            leaf
        };
        expect_auth_violation(&mut log_in(Login::password("u", "p")));
        let _leaf = log_in(Login::password("u", "p").through(&proxy));
        eventually("the leaf is listed with its proxy", || {
            server.get("/leafz").json()["leafs"][0]["proxy"] == json!({"key": proxy.public_key()})
        });
    }
}

fn reload_closes_the_connections_of_a_removed_proxy(target: Target) {
    let [kept, removed, added] = [(); 3].map(|()| KeyPair::new_user());
    let server = target.config(trusting(&[&kept, &removed], "")).start();
    let anonymous = Login::new(json!({}));
    let mut clients = [anonymous.clone(), anonymous.through(&kept), anonymous.through(&removed)]
        .map(|login| login.connect(&server));
    anonymous.through(&added).expect_rejected(&server);
    let shown = |key: &KeyPair| json!({"key": key.public_key()});
    let listed = server.get("/connz").json();
    let proxies = [0, 1, 2].map(|index| &listed["connections"][index]["proxy"]);
    assert_eq!(json!(proxies), json!([null, shown(&kept), shown(&removed)]));

    server.reload(trusting(&[&kept, &added], ""));
    expect_auth_violation(&mut clients[2]);
    clients[..2].iter_mut().for_each(Client::barrier);
    anonymous.through(&added).connect(&server);
    let trusted = json!({"trusted": [shown(&kept), shown(&added)]});
    assert_eq!(server.get("/varz").json()["proxies"], trusted);
}
