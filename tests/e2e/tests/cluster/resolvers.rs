//! Full resolvers catch up on the accounts that were pushed while they were away.

use natsd_e2e::Target::Tokio;
use natsd_e2e::issuing::Operator;
use natsd_e2e::{eventually, free_port};
use nkeys::KeyPair;
use serde_json::json;

use crate::nodes::{PLAIN, Settings};
use crate::{Mix, in_every_mix};

in_every_mix!(each_member_ends_with_the_latest_jwt_of_every_account);

fn each_member_ends_with_the_latest_jwt_of_every_account(mix: Mix) {
    let operator = Operator::new();
    let top = operator.config("{ type: full, dir: jwt, interval: '200ms' }", &[]);
    let settings = Settings { top: &top, ..PLAIN };
    let keys = [(); 3].map(|()| KeyPair::new_account());
    let [shared, of_first, of_second] =
        keys.each_ref().map(|it| format!("jwt/{}.jwt", it.public_key()));
    let jwt =
        |account: usize, issued: u64| operator.account(&keys[account], json!({"iat": issued}));
    let latest = [(&shared, jwt(0, 2)), (&of_first, jwt(1, 1)), (&of_second, jwt(2, 1))];

    let launch = mix[0].launch().file(&shared, jwt(0, 1)).file(&of_first, &latest[1].1);
    let first = settings.start(launch, free_port(), &[]);
    let launch = mix[1].launch().file(&shared, &latest[0].1).file(&of_second, &latest[2].1);
    let second = settings.start(launch, free_port(), &[first.port]);
    eventually("both have the latest of each", || {
        [&first, &second].iter().all(|node| {
            let stored = |file| std::fs::read_to_string(node.process.path(file)).ok();
            latest.iter().all(|(file, jwt)| stored(file).as_ref() == Some(jwt))
        })
    });
}

#[test]
fn new_member_does_not_wait_for_the_interval() {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let top = operator.config("{ type: full, dir: jwt, interval: '1h' }", &[]);
    let settings = Settings { top: &top, ..PLAIN };
    let file = format!("jwt/{}.jwt", account.public_key());
    let launch = Tokio.launch().file(&file, operator.account(&account, json!({})));
    let old = settings.start(launch, free_port(), &[]);
    let new = settings.node(Tokio, &[old.port]);
    eventually("it has the account", || new.process.path(&file).exists());
}
