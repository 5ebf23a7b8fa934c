//! Accounts that come from JWTs, which each member loads for itself.

use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::{
    Api, Client, ExtraConfig, JetStreamCluster, Process, RetryingClient, Target, eventually,
};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::MEMBERS;

fn log_in(server: &Process, account: &KeyPair, mut claims: Value) -> Client {
    claims["bearer_token"] = true.into();
    let jwt = user_jwt(account, &KeyPair::new_user().public_key(), json!({"nats": claims}));
    let connect = json!({"verbose": false, "headers": true, "no_responders": true, "jwt": jwt});
    server.dial().handshake(&connect.to_string())
}

fn with_jetstream(operator: &Operator, account: &KeyPair) -> String {
    operator.account(
        account,
        json!({"nats": {"limits": {"disk_storage": -1, "streams": -1, "consumer": -1}}}),
    )
}

/// Starts three members. `config` gives the top level of each one's configuration.
fn start(config: impl Fn(usize) -> String) -> JetStreamCluster {
    let mut cluster = JetStreamCluster::plan(Target::Tokio, MEMBERS.len());
    for member in MEMBERS {
        cluster.add(&ExtraConfig::top_level(config(member)));
    }
    for member in MEMBERS {
        eventually("the member is healthy", || cluster[member].get("/healthz").status == 200);
    }
    cluster
}

/// Creates `count` streams of three replicas, so that their first leaders differ, and uses each.
fn create_and_use_streams(client: &mut RetryingClient, count: usize) {
    for name in (0..count).map(|number| format!("S{number}")) {
        let config = json!({"name": name, "subjects": [format!("{name}.*")], "num_replicas": 3,
            "allow_direct": true});
        client.ok(&format!("STREAM.CREATE.{name}"), config);
        assert_eq!(client.store(&format!("{name}.secret"), "hi"), 1);
    }
}

#[test]
fn account_that_is_pushed_while_a_member_is_down_works_on_every_member() {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let mut cluster = start(|_| operator.config("{ type: full, dir: jwt }", &[]));
    cluster.kill(2);
    let mut system = log_in(&cluster[0], &operator.system, json!({}));
    system.request("$SYS.REQ.CLAIMS.UPDATE", with_jetstream(&operator, &account));
    let file = format!("jwt/{}.jwt", account.public_key());
    eventually("the account is stored", || cluster[0].path(&file).exists());
    cluster.restart(2);
    create_and_use_streams(&mut RetryingClient::new(log_in(&cluster[0], &account, json!({}))), 6);

    eventually("the account has been synced", || cluster[2].path(&file).exists());
    for member in MEMBERS {
        let denied = json!({"sub": {"deny": ["*.secret"]}});
        let mut user = RetryingClient::new(log_in(&cluster[member], &account, denied));
        for number in 0..6 {
            let response =
                user.request(&format!("$JS.API.DIRECT.GET.S{number}"), &[], r#"{"seq":1}"#);
            assert!(response.headers.starts_with("NATS/1.0 403"), "{response:?}");
        }
    }
}

#[test]
fn leader_that_lacks_the_account_says_so_and_passes_the_stream_on() {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let jwts = [with_jetstream(&operator, &account)];
    let config = |has_account| operator.config("MEMORY", if has_account { &jwts } else { &[] });
    let cluster = start(|_| config(true));
    let mut client = RetryingClient::new(log_in(&cluster[0], &account, json!({})));
    create_and_use_streams(&mut client, 1);
    let step_down = |client: &mut RetryingClient, to: &str| {
        client.call("STREAM.LEADER.STEPDOWN.S0", json!({"placement": {"preferred": to}}));
    };
    step_down(&mut client, "n0");
    cluster[2].reload(cluster.config(2, &ExtraConfig::top_level(config(false))));
    step_down(&mut client, "n2");
    cluster[2].wait_for_log("Cannot serve stream");
    assert_eq!(client.store("S0.a", "hi"), 2);

    cluster[2].reload(cluster.config(2, &ExtraConfig::top_level(config(true))));
    step_down(&mut client, "n2");
    assert_eq!(client.store("S0.a", "hi"), 3);
    assert_eq!(client.ok("STREAM.INFO.S0", json!({}))["cluster"]["leader"], "n2");
}
