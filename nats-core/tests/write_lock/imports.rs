//! One account that imports a stream from each of many.

use std::collections::BTreeSet;

use nats_core::ConnectionId;
use nats_core::parts::Progress;

use crate::driver::{Driver, repeat};

/// The account `HUB` imports `t{n}.>` from each tenant. The first `changed` tenants export more,
/// and are imported as `new.{n}.>` instead of `in.{n}.>`.
fn config(tenants: usize, changed: usize) -> String {
    let tenant = |n| {
        let more = if n < changed { ", {stream: more}" } else { "" };
        format!(
            "T{n} {{ users: [{{user: t{n}, password: p}}], exports: [{{stream: 't{n}.>'}}{more}] }}\n"
        )
    };
    let import = |n| {
        let to = if n < changed { "new" } else { "in" };
        format!("{{stream: {{account: T{n}, subject: 't{n}.>'}}, to: '{to}.{n}.>'}}\n")
    };
    let (tenants, imports) = (repeat(tenants, tenant), repeat(tenants, import));
    format!(
        "accounts {{ {tenants} HUB {{ users: [{{user: hub, password: p}}], imports: [{imports}] }} }}"
    )
}

/// A server whose hub has two subscriptions for each tenant.
fn with_tenants(tenants: usize) -> (Driver, ConnectionId) {
    let mut server = Driver::new(&config(tenants, 0));
    let hub = server.log_in("hub");
    server.send(hub, &repeat(tenants, |n| format!("SUB in.{n}.x i{n}\r\nSUB new.{n}.x n{n}\r\n")));
    (server, hub)
}

#[test]
fn subscribing_costs_nothing_for_imports_that_do_not_match() {
    let work = |tenants| {
        let (mut server, hub) = with_tenants(tenants);
        let input = "SUB in.7.* a\r\nSUB other.> b\r\nSUB in.8.y c\r\nUNSUB a\r\nUNSUB b\r\n";
        server.work_of(|server| server.send(hub, input))
    };
    assert_eq!(work(30), work(2000));
}

#[test]
fn a_reload_costs_nothing_for_imports_and_subscriptions_that_stay() {
    let work = |tenants| {
        let (mut server, hub) = with_tenants(tenants);
        let work = server.work_of(|server| server.reload(&config(tenants, 20)));
        for n in [19, 20] {
            let tenant = server.log_in(&format!("t{n}"));
            server.send(tenant, &format!("PUB t{n}.x 0\r\n\r\n"));
        }
        assert_eq!(server.lines(hub, "MSG"), ["MSG new.19.x n19 0", "MSG in.20.x i20 0"]);
        work
    };
    assert_eq!(work(30), work(2000));
}

/// `B` has the stream imports `imports`, as pairs of a subject of `A` and a local prefix.
fn with_imports(imports: &[(&str, &str)]) -> String {
    let import = |n: usize| {
        let (subject, prefix) = imports[n];
        format!("{{stream: {{account: A, subject: '{subject}'}}, prefix: {prefix}}}\n")
    };
    format!(
        "accounts {{
            A {{ users: [{{user: a, password: p}}], exports: [{{stream: '>'}}] }}
            B {{ users: [{{user: b, password: p}}], imports: [{}] }}
        }}",
        repeat(imports.len(), import)
    )
}

#[test]
fn an_import_that_feeds_many_subscriptions_is_added_in_slices_and_stops_at_once() {
    const MANY: usize = 3000;
    let mut server = Driver::new(&with_imports(&[]));
    let (a, b) = (server.log_in("a"), server.log_in("b"));
    server.send(b, &repeat(MANY, |n| format!("SUB in.s.{n} {n}\r\n")));
    let publish_all = repeat(MANY, |n| format!("PUB s.{n} 0\r\n\r\n"));

    assert_eq!(server.begin_reload(&with_imports(&[("s.*", "in")])), Progress::Unfinished);
    server.finish_reload();
    server.send(a, &publish_all);
    assert_eq!(server.lines(b, "MSG").len(), MANY);

    assert_eq!(server.begin_reload(&with_imports(&[])), Progress::Unfinished);
    server.send(a, &publish_all);
    assert_eq!(server.lines(b, "MSG").len(), 0);
}

#[test]
fn subscriptions_that_change_between_slices_end_with_exactly_their_imports() {
    const SUBJECTS: usize = 1500;
    let versions: [&[_]; 4] =
        [&[], &[("s.*", "x")], &[("s.*", "y"), ("*.*", "x")], &[("s.>", "y"), ("*.*", "x")]];
    for seed in 0..4 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut server = Driver::new(&with_imports(&[]));
        let (a, b) = (server.log_in("a"), server.log_in("b"));
        let (mut subscribed, mut imports) = (BTreeSet::new(), versions[0]);
        for round in 0..40 {
            for _ in 0..if round == 0 { SUBJECTS } else { 30 } {
                let (prefix, n) = (["x", "y"][rng.usize(..2)], rng.usize(..SUBJECTS));
                match subscribed.remove(&(prefix, n)) {
                    true => server.send(b, &format!("UNSUB {prefix}{n}\r\n")),
                    false => {
                        subscribed.insert((prefix, n));
                        server.send(b, &format!("SUB {prefix}.s.{n} {prefix}{n}\r\n"));
                    }
                }
            }
            let _ = match rng.usize(..5) {
                0 => {
                    imports = versions[rng.usize(..versions.len())];
                    server.begin_reload(&with_imports(imports))
                }
                _ => server.continue_reload(),
            };
        }
        server.finish_reload();
        server.send(a, &repeat(SUBJECTS, |n| format!("PUB s.{n} 0\r\n\r\n")));
        let fed = subscribed.iter().filter(|(prefix, _)| imports.iter().any(|it| it.1 == *prefix));
        let mut expected: Vec<_> = fed.map(|(to, n)| format!("MSG {to}.s.{n} {to}{n} 0")).collect();
        let mut received = server.lines(b, "MSG");
        expected.sort();
        received.sort();
        assert_eq!(received, expected, "seed {seed}");
    }
}

#[test]
fn a_request_passes_through_exactly_one_version_of_a_changed_service_import() {
    const SERVICES: usize = 500;
    let config = |share: bool| {
        let import = |n| format!("{{service: {{account: A, subject: s.{n}}}, share: {share}}}\n");
        format!(
            "accounts {{
                A {{ users: [{{user: a, password: p}}], exports: [{{service: 's.*'}}] }}
                B {{ users: [{{user: b, password: p}}], imports: [{}] }}
            }}",
            repeat(SERVICES, import)
        )
    };
    let mut server = Driver::new(&config(false));
    let (a, b) = (server.log_in("a"), server.log_in("b"));
    server.send(a, "SUB s.* 1\r\n");
    assert_eq!(server.begin_reload(&config(true)), Progress::Unfinished);
    server.send(b, &repeat(SERVICES, |n| format!("PUB s.{n} 0\r\n\r\n")));
    assert_eq!(server.lines(a, "MSG").len(), SERVICES);
}
