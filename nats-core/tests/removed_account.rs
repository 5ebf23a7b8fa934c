//! An internal client's send queue may refer to an account long after the account was removed.

use std::iter;

use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::{
    Access, Connection, InputStatus, InternalClient, Outbox, Progress, Reload, SendQueue,
    ServerState,
};
use nats_core::protocol::Message;

const NOW: Time = Time::UNIX_EPOCH;

fn with_account(number: usize) -> Options {
    format!("accounts {{ G{number} {{ users: [{{ user: g, password: p }}] }} }}").parse().unwrap()
}

#[test]
fn send_queue_for_a_removed_account_never_reaches_a_later_account() {
    let mut state = ServerState::new(with_account(0), [7; 32], NOW).unwrap();
    let (out, mut send_queue, mut earlier) = (&mut Outbox::new(), SendQueue::default(), Vec::new());
    let mut internal_client = InternalClient::open(&mut state.router, out, NOW);
    for number in 1..40 {
        earlier.push(state.router.account_id(&format!("G{}", number - 1)).unwrap());
        let plan =
            Reload::plan(state.router.options(), &with_account(number - 1), &with_account(number));
        assert_eq!(state.reload(plan.unwrap().into(), out, NOW), Progress::Done);
        let current = state.router.account_id(&format!("G{number}")).unwrap();
        let mut client = Connection::accept(&mut state, None, out, NOW);
        let mut input = &b"CONNECT {\"user\":\"g\",\"pass\":\"p\"}\r\nSUB > 1\r\n"[..];
        let status = client.handle_input(&mut input, Access::Exclusive(&mut state), out, NOW);
        assert_eq!(status, InputStatus::Done);
        while out.poll_batch().is_some() {}

        for (accounts, is_delivered) in [(&earlier[..], false), (&[current], true)] {
            for &account in accounts {
                send_queue.subscribe(account, b"late", None, 1);
                send_queue.watch(account, b"late", 2);
                send_queue.publish(account, Message::new(b"secret", b""));
                send_queue.unwatch(account, b"late", 2);
                send_queue.unsubscribe(1);
            }
            assert_eq!(
                internal_client.send(
                    &mut send_queue,
                    Access::Exclusive(&mut state.router),
                    out,
                    NOW
                ),
                InputStatus::Done
            );
            let reached: Vec<_> = iter::from_fn(|| out.poll_batch()).collect();
            assert_eq!(
                reached.iter().any(|batch| batch.destination() == client.id()),
                is_delivered
            );
        }
        let _ = client.begin_close(&mut state, nats_core::CloseReason::ClientClosed, out, NOW);
    }
    assert_ne!(state.router.account_name(earlier[0]), "G0", "the account slot was never freed");
}
