//! Full resolvers in a cluster synchronize their account JWTs.

use natsd_e2e::Target::Tokio;
use natsd_e2e::jwt::Operator;
use natsd_e2e::{eventually, free_port};
use nkeys::KeyPair;
use serde_json::json;

use crate::nodes::{PLAIN, Settings};
use crate::{Mix, in_every_mix};

in_every_mix!(every_node_converges_on_latest_account_jwts);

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
