//! Resolvers in a cluster: the sync between full resolvers, and lookups of missing accounts.

use natsd_e2e::Target::Tokio;
use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::{Client, eventually, free_port};
use nkeys::KeyPair;
use serde_json::json;

use crate::nodes::{Node, PLAIN, Settings, await_mesh};
use crate::{Mix, in_every_mix};

in_every_mix!(
    every_node_converges_on_latest_account_jwts,
    missing_account_is_looked_up_on_the_node_that_has_it,
);

/// Logs in to `account` with a bearer token. The error is the server's first frame.
pub(crate) fn try_log_in(node: &Node, account: &KeyPair) -> Result<Client, String> {
    let claims = json!({"nats": {"bearer_token": true}});
    let jwt = user_jwt(account, &KeyPair::new_user().public_key(), claims);
    try_connect(node, json!({"jwt": jwt}))
}

pub(crate) fn try_connect(node: &Node, mut fields: serde_json::Value) -> Result<Client, String> {
    let mut client = node.process.dial();
    client.info();
    fields["verbose"] = false.into();
    client.send(format!("CONNECT {fields}\r\nPING\r\n"));
    match String::from_utf8(client.frame().unwrap_or_default()).unwrap() {
        frame if frame == "PONG\r\n" => Ok(client),
        frame => Err(frame),
    }
}

fn missing_account_is_looked_up_on_the_node_that_has_it(mix: Mix) {
    let operator = Operator::new();
    let [for_cache, for_full, unknown] = [(); 3].map(|()| KeyPair::new_account());
    let file = |account: &KeyPair| format!("jwt/{}.jwt", account.public_key());
    let start = |resolver: &str, launch, seeds: &[u16]| {
        let top_level = operator.config(resolver, &[]);
        Settings { top_level: &top_level, ..PLAIN }.start(launch, free_port(), seeds)
    };
    let full = "{ type: full, dir: jwt, interval: '1h', timeout: '1s' }";
    let holder = start(full, mix[0].launch(), &[]);
    let cache = start("{ type: cache, dir: jwt, timeout: '1s' }", mix[1].launch(), &[holder.port]);
    let other = start(full, mix[2].launch(), &[holder.port]);
    await_mesh([&holder, &cache, &other]);
    for (node, account) in [(&cache, &for_cache), (&other, &for_full)] {
        let jwt = operator.account(account, json!({}));
        holder.process.write_file(&file(account), &jwt);
        eventually("the login is admitted", || try_log_in(node, account).is_ok());
        assert_eq!(std::fs::read_to_string(node.process.path(&file(account))).unwrap(), jwt);
        assert!(try_log_in(node, &unknown).unwrap_err().contains("Authorization Violation"));
    }
}

fn every_node_converges_on_latest_account_jwts(mix: Mix) {
    let operator = Operator::new();
    let top_level = operator.config("{ type: full, dir: jwt, interval: '200ms' }", &[]);
    let settings = Settings { top_level: &top_level, ..PLAIN };
    let keys = [(); 3].map(|()| KeyPair::new_account());
    let [shared, first_only, second_only] =
        keys.each_ref().map(|it| format!("jwt/{}.jwt", it.public_key()));
    let jwt =
        |account: usize, issued: u64| operator.account(&keys[account], json!({"iat": issued}));
    let latest = [(&shared, jwt(0, 2)), (&first_only, jwt(1, 1)), (&second_only, jwt(2, 1))];

    let launch = mix[0].launch().file(&shared, jwt(0, 1)).file(&first_only, &latest[1].1);
    let first = settings.start(launch, free_port(), &[]);
    let launch = mix[1].launch().file(&shared, &latest[0].1).file(&second_only, &latest[2].1);
    let second = settings.start(launch, free_port(), &[first.port]);
    eventually("both nodes have the latest JWTs", || {
        [&first, &second].iter().all(|node| {
            let stored = |file| std::fs::read_to_string(node.process.path(file)).ok();
            latest.iter().all(|(file, jwt)| stored(file).as_ref() == Some(jwt))
        })
    });
}

#[test]
fn new_node_syncs_before_first_interval() {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let top_level = operator.config("{ type: full, dir: jwt, interval: '1h' }", &[]);
    let settings = Settings { top_level: &top_level, ..PLAIN };
    let file = format!("jwt/{}.jwt", account.public_key());
    let launch = Tokio.launch().file(&file, operator.account(&account, json!({})));
    let old = settings.start(launch, free_port(), &[]);
    let new = settings.node(Tokio, &[old.port]);
    eventually("the new node has the account", || new.process.path(&file).exists());
}
