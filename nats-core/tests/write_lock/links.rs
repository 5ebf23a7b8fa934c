//! The interest that is sent to a link in slices.

use std::collections::BTreeSet;

use nats_core::ConnectionId;
use nats_core::parts::{InputStatus, LinkKind, Progress};

use crate::driver::{Driver, LINKS, handshake, repeat};

const MANY: usize = 5000;

/// A client that subscribes to `s.{n}` for a changing set of numbers.
struct Subscriber {
    id: ConnectionId,
    numbers: BTreeSet<usize>,
    rng: fastrand::Rng,
}

impl Subscriber {
    fn new(server: &mut Driver) -> Self {
        let id = server.log_in("");
        server.send(id, &repeat(MANY, |n| format!("SUB s.{n} {n}\r\n")));
        Self { id, numbers: (0..MANY).collect(), rng: fastrand::Rng::with_seed(1) }
    }

    /// Changes some subscriptions after each step of `link`, until the link has no more work.
    fn change_between_steps(&mut self, server: &mut Driver, link: ConnectionId) {
        while server.step(link, &mut &[][..]) != InputStatus::Done {
            for _ in 0..50 {
                let n = self.rng.usize(..2 * MANY);
                if self.numbers.remove(&n) {
                    server.send(self.id, &format!("UNSUB {n}\r\n"));
                } else {
                    self.numbers.insert(n);
                    server.send(self.id, &format!("SUB s.{n} {n}\r\n"));
                }
            }
        }
    }
}

/// Applies the interest updates that `link` was sent to `interest`. Returns how many of them added
/// what was there already.
fn receive(server: &mut Driver, link: ConnectionId, interest: &mut BTreeSet<usize>) -> usize {
    let mut repeated = 0;
    for line in server.lines(link, " s.") {
        let n = line.rsplit_once("s.").unwrap().1.parse().unwrap();
        match line.contains('+') {
            true => repeated += usize::from(!interest.insert(n)),
            false => _ = interest.remove(&n),
        }
    }
    repeated
}

#[test]
fn a_new_link_gets_the_current_interest_although_it_changes_between_slices() {
    for kind in [LinkKind::Route, LinkKind::Leaf, LinkKind::Gateway] {
        // The interest is several times `max_pending`, toward which it does not count.
        let mut server = Driver::new(&format!(
            "{LINKS} max_payload: 1000, max_pending: 20000
            gateway {{ name: c, port: 7222 }}, accounts {{ SYS {{}} }}, system_account: SYS"
        ));
        let mut subscriber = Subscriber::new(&mut server);
        let link = server.accept_link(kind);
        assert_eq!(server.step(link, &mut handshake(kind, "far").as_bytes()), InputStatus::Yield);
        subscriber.change_between_steps(&mut server, link);
        assert!(server.is_open(link));
        let mut interest = BTreeSet::new();
        assert_eq!(receive(&mut server, link, &mut interest), 0, "{kind:?}");
        assert_eq!(interest, subscriber.numbers, "{kind:?}");
    }
}

#[test]
fn new_route_permissions_change_the_interest_in_slices() {
    let config = |denied| {
        format!(
            "cluster {{ name: c, port: 6222, permissions {{ import {{ deny: '{denied}' }} }} }}"
        )
    };
    let mut server = Driver::new(&config("other"));
    let mut subscriber = Subscriber::new(&mut server);
    let (route, mut interest) = (server.link(LinkKind::Route, "far"), BTreeSet::new());
    for (denied, is_sent) in [("s.*", false), ("other", true)] {
        server.reload(&config(denied));
        server.handle_signals(route);
        subscriber.change_between_steps(&mut server, route);
        receive(&mut server, route, &mut interest);
        assert_eq!(interest, if is_sent { subscriber.numbers.clone() } else { BTreeSet::new() });
    }
}

#[test]
fn a_leaf_that_reconnects_is_not_sent_the_loop_subjects_of_its_old_link() {
    for is_close_noticed in [true, false] {
        let mut server = Driver::new(LINKS);
        let old = server.link(LinkKind::Leaf, "far");
        server.send(old, &repeat(MANY, |n| format!("LS+ $LDS.far{n}\r\n")));
        if is_close_noticed {
            assert_eq!(server.begin_close(old), Progress::Unfinished);
        }
        let new = server.link(LinkKind::Leaf, "far");
        assert!(server.is_open(new) && (is_close_noticed || !server.is_open(old)));
        assert_eq!(server.lines(new, "LS+ $LDS.far"), [""; 0]);
    }
}

#[test]
fn a_queue_member_costs_one_pass_over_the_leaves_that_share_its_group() {
    const LEAVES: usize = 200;
    let mut server = Driver::new(LINKS);
    // Leaves 0 and 1 form one cluster, and so do 2 and 3.
    let join = |n: usize| {
        let (leaf, cluster) = (server.accept_link(LinkKind::Leaf), ["a", "b"].get(n / 2));
        let cluster = cluster.unwrap_or(&"");
        server.send(leaf, &format!("CONNECT {{\"cluster\":\"{cluster}\"}}\r\nLS+ jobs q 2\r\n"));
        leaf
    };
    let leaves: Vec<_> = (0..LEAVES).map(join).collect();
    let client = server.log_in("");
    let work = server.work_of(|server| server.send(client, "SUB jobs q 1\r\n"));
    assert!(work < 3 * LEAVES as u64, "{work}");
    for (n, leaf) in leaves.into_iter().enumerate() {
        let others = LEAVES - if n < 4 { 2 } else { 1 };
        assert_eq!(
            server.lines(leaf, "jobs").pop(),
            Some(format!("LS+ jobs q {}", 2 * others + 1))
        );
    }
}
