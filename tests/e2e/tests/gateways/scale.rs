//! Many accounts and subscriptions over one gateway.

use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{Client, MemberConfig, Supercluster, Target, eventually};

const ACCOUNTS: usize = 1000;
const SUBSCRIPTIONS_PER_ACCOUNT: usize = 100;

#[test]
fn interest_of_a_thousand_accounts_crosses_and_is_removed() {
    check_interest(Tokio, Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn interest_of_a_thousand_accounts_crosses_to_and_from_go() {
    check_interest(Tokio, Reference);
    check_interest(Reference, Tokio);
}

/// Half of the accounts subscribe before the link opens, and half after.
fn check_interest(subscribing: Target, publishing: Target) {
    let account = |it| format!("A{it} {{ users: [{{user: u{it}, password: p}}] }}\n");
    let accounts: String = (0..ACCOUNTS).map(account).collect();
    let top_level = format!("no_sys_acc: true, ping_interval: '1h', accounts {{\n{accounts}}}");
    let config = MemberConfig { accepts_leaves: false, ..MemberConfig::top_level(top_level) };
    let mut servers = Supercluster::plan(&[&[subscribing], &[publishing]]);
    let log_in = |servers: &Supercluster, cluster, account| {
        servers[(cluster, 0)].log_in(&format!("u{account}"), "p")
    };
    let subscribe = |servers: &Supercluster, account| {
        let mut client = log_in(servers, 0, account);
        let queue = |sid| if sid % 2 == 0 { "" } else { "workers" };
        let command = |sid| format!("SUB s.{sid} {} {sid}\r\n", queue(sid));
        client.send((0..SUBSCRIPTIONS_PER_ACCOUNT).map(command).collect::<String>());
        client.barrier();
        client
    };
    servers.add((0, 0), &config);
    let mut subscribers: Vec<_> = (0..ACCOUNTS / 2).map(|it| subscribe(&servers, it)).collect();
    servers.add((1, 0), &config);
    servers.wait_until_linked();
    subscribers.extend((ACCOUNTS / 2..ACCOUNTS).map(|it| subscribe(&servers, it)));

    // The requests of each account are on every 25th subject, from a different start.
    let sids = |account: usize| (account % 25..SUBSCRIPTIONS_PER_ACCOUNT).step_by(25);
    let has_responders = |client: &mut Client, account: usize, sid: usize| {
        client.publish(&format!("s.{sid} inbox"), account.to_string());
        client.received().is_empty()
    };
    let mut publishers: Vec<_> = (0..ACCOUNTS).map(|it| log_in(&servers, 1, it)).collect();
    for (account, publisher) in publishers.iter_mut().enumerate() {
        publisher.subscribe("inbox 1");
        for sid in sids(account) {
            eventually("the interest arrives", || has_responders(publisher, account, sid));
        }
    }
    for (account, mut subscriber) in subscribers.into_iter().enumerate() {
        for sid in sids(account) {
            let message = subscriber.message();
            assert_eq!((message.text(), &message.sid), (&*account.to_string(), &sid.to_string()));
        }
        subscriber.barrier();
    }
    for (account, publisher) in publishers.iter_mut().enumerate() {
        for sid in sids(account) {
            eventually("the interest is gone", || !has_responders(publisher, account, sid));
        }
    }
}
