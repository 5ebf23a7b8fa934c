//! Work that the driver does in slices, with the write lock released between them.

use natsd_sim::{Client, Options, Sim, each_seed};

use crate::MINUTE;

/// Several slices' worth.
const SUBSCRIPTIONS: usize = 1200;

#[test]
fn many_subscriptions_are_added_imported_and_removed_completely() {
    each_seed(many_subscriptions);
}

fn with_imports(imports: &str) -> Options {
    let config = format!(
        "accounts {{
            A {{ users: [{{user: a, password: p}}], exports: [{{stream: '>'}}] }}
            B {{ users: [{{user: b, password: p}}], imports: [{imports}] }}
        }}"
    );
    config.parse().unwrap()
}

async fn many_subscriptions(sim: Sim) {
    let node = sim.node();
    let server = node.serve(with_imports(""));
    let mut publisher = Client::log_in(&sim.node(), server.address(), "a", "p").await;
    let mut subscriber = Client::log_in(&sim.node(), server.address(), "b", "p").await;
    let subscribe: String = (0..SUBSCRIPTIONS).map(|n| format!("SUB {} {n}\r\n", n % 2)).collect();
    subscriber.send(subscribe).await;
    subscriber.drain().await;
    assert_eq!(server.stats().subscriptions, SUBSCRIPTIONS);

    server.reload(with_imports("{stream: {account: A, subject: '*'}}")).unwrap();
    publisher.publish("1", b"").await;
    publisher.drain().await;
    assert_eq!(subscriber.drain().await.len(), SUBSCRIPTIONS / 2);

    drop((subscriber, publisher));
    sim.sleep(MINUTE).await;
    assert_eq!((server.stats().connections, server.stats().subscriptions), (0, 0));
    sim.within(MINUTE, server.shutdown()).await.expect("no task is left behind");
}
