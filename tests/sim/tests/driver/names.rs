//! Dials by host name.

use natsd_sim::{Client, Node, Options, Server, Sim, each_seed};

use crate::{MINUTE, SECOND};

/// The config of the server that is dialled, and of the one that dials it as `hub.test`.
const LINKS: [[&str; 2]; 2] = [
    [
        "cluster { name: C, port: 6222 }",
        "cluster { name: C, port: 6222, routes: ['nats://hub.test:6222'] }",
    ],
    ["leafnodes { port: 7422 }", "leafnodes { remotes: [{ url: 'nats://hub.test:7422' }] }"],
];

fn serve(sim: &Sim, config: &str) -> (Node, Server) {
    let node = sim.node();
    let server = node.serve(config.parse::<Options>().unwrap());
    (node, server)
}

/// Whether a message crosses from one server to the other, once the links have had time to open.
async fn are_linked(sim: &Sim, from: &Server, to: &Server) -> bool {
    sim.sleep(MINUTE).await;
    let node = sim.node();
    let mut subscriber = Client::connect(&node, to.address()).await;
    subscriber.subscribe("greet 1").await;
    sim.sleep(10 * SECOND).await;
    let mut publisher = Client::connect(&node, from.address()).await;
    publisher.publish("greet", b"hi").await;
    sim.sleep(10 * SECOND).await;
    !subscriber.drain().await.is_empty()
}

#[test]
fn a_name_is_looked_up_until_it_resolves_and_again_after_it_has_moved() {
    for [hub_config, dialler_config] in LINKS {
        each_seed(async move |sim| {
            let (hub_node, hub) = serve(&sim, hub_config);
            let (_, dialler) = serve(&sim, dialler_config);
            assert!(!are_linked(&sim, &dialler, &hub).await);
            assert!(sim.failed_look_ups() > 1);

            // Nothing listens at the first address.
            sim.set_name("hub.test", &[sim.node(), hub_node.clone()]);
            assert!(are_linked(&sim, &dialler, &hub).await);

            hub_node.crash();
            let (new_node, new_hub) = serve(&sim, hub_config);
            sim.set_name("hub.test", &[new_node]);
            assert!(are_linked(&sim, &dialler, &new_hub).await);
        });
    }
}
