//! Authenticating open connections again.

use nats_core::parts::Progress;

use crate::driver::{Driver, repeat};

/// The user `a` of account `A` has `permissions`. The user `b` is in account `B`.
fn config(permissions: &str) -> String {
    format!(
        "accounts {{
            A {{ users: [{{user: a, password: p, permissions: {{ {permissions} }} }}, {{user: pub, password: p}}] }}
            B {{ users: [{{user: b, password: p}}] }}
        }}"
    )
}

#[test]
fn a_reload_costs_nothing_for_the_clients_of_unchanged_accounts() {
    let work = |others| {
        let mut server = Driver::new(&config("publish: x"));
        let a = server.log_in("a");
        let others: Vec<_> = (0..others).map(|_| server.log_in("b")).collect();
        let work = server.work_of(|server| server.reload(&config("publish: y")));
        assert!(others.iter().all(|&id| !server.has_signals(id)));
        server.send(a, "PUB x 0\r\n\r\nPUB y 0\r\n\r\n");
        assert_eq!(server.lines(a, "-ERR").len(), 1);
        work
    };
    assert_eq!(work(1), work(1000));
}

#[test]
fn a_reload_costs_nothing_for_the_subscriptions_of_a_client_whose_permissions_stay() {
    let work = |subscriptions| {
        let mut server = Driver::new(&config("publish: x"));
        let a = server.log_in("a");
        server.send(a, &repeat(subscriptions, |n| format!("SUB s.{n} {n}\r\n")));
        server.work_of(|server| server.reload(&(config("publish: x") + "\nping_max: 7")))
    };
    assert_eq!(work(1), work(2000));
}

#[test]
fn new_permissions_apply_at_once_although_subscriptions_are_checked_in_slices() {
    const MANY: usize = 2000;
    let mut server = Driver::new(&config("publish: x"));
    let (a, publisher) = (server.log_in("a"), server.log_in("pub"));
    server.send(a, &repeat(MANY, |n| format!("SUB gone.{n} g{n}\r\nSUB kept.{n}.* k{n}\r\n")));
    let stricter = config("subscribe: { allow: 'kept.>', deny: 'kept.*.secret' }");
    assert_eq!(server.begin_reload(&stricter), Progress::Unfinished);

    // Repeating each subject brings in the fast path.
    let publish = |n| [format!("gone.{n}"), format!("kept.{n}.secret"), format!("kept.{n}.open")];
    let input =
        repeat(MANY, |n| publish(n).map(|to| format!("PUB {to} 0\r\n\r\n").repeat(3)).concat());
    for _ in 0..2 {
        server.send(publisher, &input);
        let received = server.lines(a, "MSG");
        assert!(received.len() == 3 * MANY && received.iter().all(|line| line.contains(".open")));
        server.finish_reload();
    }
    assert_eq!(server.state.router.stats().subscriptions, MANY);
}
