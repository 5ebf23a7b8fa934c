//! Generated accounts, users and traffic, against the naive checker.

use nats_core::config::{Account, Export, Import, Options, Permissions, ShareKind, User};
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::fixture::{Fixture, Received};
use crate::naive;

const ACCOUNTS: usize = 3;
const USERS: usize = 2 * ACCOUNTS;

#[derive(Debug, Clone)]
enum Step {
    Subscribe { user: usize, pattern: String, queue: Option<&'static str> },
    Unsubscribe(prop::sample::Index),
    Publish { user: usize, subject: String },
}

struct Subscription {
    user: usize,
    sid: String,
    pattern: String,
    queue: Option<String>,
}

fn subject() -> impl Strategy<Value = String> {
    vec(select(&["a", "b"][..]), 1..4).prop_map(|tokens| tokens.join("."))
}

fn pattern() -> impl Strategy<Value = String> {
    (vec(select(&["a", "b", "*"][..]), 0..3), select(&["a", "b", "*", ">", ">"][..]))
        .prop_map(|(start, last)| [start, vec![last]].concat().join("."))
}

fn permissions() -> impl Strategy<Value = Permissions> {
    let entry = || {
        (pattern(), select(&["", "", "", " x.*", " *.*"][..])).prop_map(|(it, queue)| it + queue)
    };
    let lists =
        (vec(pattern(), 0..3), vec(pattern(), 0..2), vec(entry(), 0..3), vec(entry(), 0..2));
    option::of(lists).prop_map(|lists| {
        let mut all = Permissions::default();
        (all.publish.allow, all.publish.deny, all.subscribe.allow, all.subscribe.deny) =
            lists.unwrap_or_default();
        all
    })
}

/// Accounts with at most one stream import and one service import per pair. The account with the
/// lower number is always the exporter.
fn accounts() -> impl Strategy<Value = Vec<Account>> {
    let share = option::of((pattern(), select(&["", "a.", "b."][..])));
    (vec(permissions(), USERS), vec(share, 6)).prop_map(|(permissions, shares)| {
        let mut accounts: Vec<_> = (0..ACCOUNTS).map(|n| Account::new(format!("A{n}"))).collect();
        for (n, permissions) in permissions.into_iter().enumerate() {
            let mut user = User::with_password(format!("u{n}"), "pw");
            user.permissions = Some(permissions);
            accounts[n % ACCOUNTS].users.push(user);
        }
        let pairs = [(0, 1), (0, 2), (1, 2)]
            .into_iter()
            .flat_map(|pair| [(pair, ShareKind::Stream), (pair, ShareKind::Service)]);
        for (((exporter, importer), kind), share) in pairs.zip(shares) {
            let Some((subject, prefix)) = share else { continue };
            let mut import = Import::new(kind, format!("A{exporter}"), &subject);
            import.to = format!("{prefix}{subject}");
            accounts[importer].imports.push(import);
            accounts[exporter].exports.push(Export::new(kind, subject));
        }
        accounts
    })
}

fn step() -> impl Strategy<Value = Step> {
    let queue = option::weighted(0.3, select(&["x", "y"][..]));
    prop_oneof![
        4 => (0..USERS, pattern(), queue)
            .prop_map(|(user, pattern, queue)| Step::Subscribe { user, pattern, queue }),
        1 => any::<prop::sample::Index>().prop_map(Step::Unsubscribe),
        5 => (0..USERS, subject()).prop_map(|(user, subject)| Step::Publish { user, subject }),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn exactly_what_a_naive_checker_allows_is_delivered(accounts in accounts(), steps in vec(step(), 60)) {
        let mut options = Options::default();
        options.accounts = accounts.clone();
        let mut server = Fixture::new(options);
        let clients: Vec<_> = (0..USERS).map(|n| server.log_in(&format!("u{n}"))).collect();
        let account_of = |user: usize| &accounts[user % ACCOUNTS];
        let permissions_of = |user: usize| account_of(user).users[user / ACCOUNTS].permissions.as_ref().unwrap();
        let mut subscriptions: Vec<Subscription> = Vec::new();

        for (sid, step) in steps.into_iter().enumerate() {
            let (mut refused, mut expected) = (None, Vec::new());
            match step {
                Step::Subscribe { user, pattern, queue } => {
                    // Each queue subscription is the only member of its group, so it gets every
                    // message.
                    let queue = queue.map(|name| format!("{name}.{sid}"));
                    let line = format!("SUB {pattern} {} {sid}", queue.as_deref().unwrap_or(""));
                    server.send(clients[user], &line);
                    match naive::may_subscribe(permissions_of(user), &pattern, queue.as_deref()) {
                        true => subscriptions.push(Subscription { user, sid: sid.to_string(), pattern, queue }),
                        false => refused = Some(user),
                    }
                }
                Step::Unsubscribe(_) if subscriptions.is_empty() => {}
                Step::Unsubscribe(which) => {
                    let removed = subscriptions.swap_remove(which.index(subscriptions.len()));
                    server.send(clients[removed.user], &format!("UNSUB {}", removed.sid));
                }
                Step::Publish { user, subject } if !naive::may_publish(permissions_of(user), &subject) => {
                    server.publish(clients[user], &subject);
                    refused = Some(user);
                }
                Step::Publish { user, subject } => {
                    server.publish(clients[user], &subject);
                    for (account, local_subject) in naive::destinations(&accounts, &account_of(user).name, &subject) {
                        let recipients = subscriptions.iter().filter(|it| {
                            account_of(it.user).name == account
                                && naive::matches(&it.pattern, &local_subject)
                                && naive::may_receive(permissions_of(it.user), &local_subject, it.queue.as_deref())
                        });
                        expected.extend(recipients.map(|it| (it.user, it.sid.clone(), local_subject.clone())));
                    }
                }
            }

            let (mut errors, mut delivered) = (Vec::new(), Vec::new());
            for (user, &client) in clients.iter().enumerate() {
                for received in server.received(client) {
                    match received {
                        Received::Message { sid, subject, .. } => delivered.push((user, sid, subject)),
                        Received::Error(_) => errors.push(user),
                    }
                }
            }
            delivered.sort();
            expected.sort();
            prop_assert_eq!((errors, delivered), (Vec::from_iter(refused), expected), "step {}", sid);
        }
        prop_assert_eq!(server.0.stats().subscriptions, subscriptions.len());
    }
}
