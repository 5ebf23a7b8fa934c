//! A service may name an account long after that was removed.

use std::iter;

use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::{
    Access, Connection, InputStatus, InternalClient, Outbox, Reload, SendQueue, ServerState,
};
use nats_core::protocol::Message;

const NOW: Time = Time::UNIX_EPOCH;

fn with_guest(guest: usize) -> Options {
    format!("accounts {{ G{guest} {{ users: [{{ user: g, password: p }}] }} }}").parse().unwrap()
}

#[test]
fn mail_for_a_removed_account_never_reaches_one_that_came_later() {
    let mut state = ServerState::new(with_guest(0), [7; 32], NOW).unwrap();
    let (out, mut mail, mut earlier) = (&mut Outbox::new(), SendQueue::default(), Vec::new());
    let mut port = InternalClient::open(&mut state.router, out, NOW);
    for guest in 1..40 {
        earlier.push(state.router.account_id(&format!("G{}", guest - 1)).unwrap());
        let plan = Reload::plan(state.router.options(), &with_guest(guest - 1), &with_guest(guest));
        state.reload(plan.unwrap(), out, NOW).unwrap();
        let current = state.router.account_id(&format!("G{guest}")).unwrap();
        let mut client = Connection::accept(&mut state, None, out, NOW);
        let mut input = &b"CONNECT {\"user\":\"g\",\"pass\":\"p\"}\r\nSUB > 1\r\n"[..];
        let status = client.handle_input(&mut input, Access::Exclusive(&mut state), out, NOW);
        assert_eq!(status, InputStatus::Done);
        while out.poll_batch().is_some() {}

        for (accounts, is_heard) in [(&earlier[..], false), (&[current], true)] {
            for &account in accounts {
                mail.subscribe(account, b"late", None, 1);
                mail.watch(account, b"late", 2);
                mail.publish(account, Message::new(b"secret", b""));
                mail.unwatch(account, b"late", 2);
                mail.unsubscribe(1);
            }
            assert_eq!(
                port.send(&mut mail, Access::Exclusive(&mut state.router), out, NOW),
                InputStatus::Done
            );
            let reached: Vec<_> = iter::from_fn(|| out.poll_batch()).collect();
            assert_eq!(reached.iter().any(|batch| batch.destination() == client.id()), is_heard);
        }
        client.close(&mut state, nats_core::CloseReason::ClientClosed, out, NOW);
    }
    assert_ne!(state.router.account_name(earlier[0]), "G0", "its place was never freed");
}
