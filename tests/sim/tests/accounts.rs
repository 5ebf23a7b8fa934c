//! Generated topologies with accounts and imports, checked against a model of the deliveries.

use std::net::SocketAddr;
use std::time::Duration;

use natsd_sim::accounts::{Command, Listeners, Scenario};
use natsd_sim::{Client, Node, Options, Server, Sim, each_seed};

/// Longer than links take to open, and than interest or a message takes to cross the whole tree.
const PROPAGATION_TIME: Duration = Duration::from_secs(20);

/// The test reads from one client at a time, so the server must not close the others as stale or
/// slow.
const LONG_TIMEOUTS: &str = "ping_interval: '1h', write_deadline: '1h'";

/// A scenario's servers and clients.
struct Deployment {
    sim: Sim,
    scenario: Scenario,
    nodes: Vec<Node>,
    servers: Vec<Server>,
    clients: Vec<Client>,
}

impl Deployment {
    async fn start(sim: Sim) -> Self {
        let (scenario, mut rng) = (Scenario::new(sim.rng()), sim.rng());
        let nodes: Vec<_> = (0..scenario.servers()).map(|_| sim.node()).collect();
        // Partition at first, so that some links get the interest in bulk when they open, and
        // others get it incrementally.
        let (some, others): (Vec<_>, _) = nodes.iter().cloned().partition(|_| rng.bool());
        sim.partition(&some, &others);
        let mut deployment =
            Self { sim, scenario, nodes, servers: Vec::new(), clients: Vec::new() };
        for server in 0..deployment.nodes.len() {
            deployment.servers.push(deployment.nodes[server].serve(deployment.options(server)));
        }
        for (client, (server, user)) in deployment.scenario.clients().enumerate() {
            deployment.clients.push(deployment.connect(client, server, &user).await);
        }
        deployment
    }

    fn options(&self, server: usize) -> Options {
        let listeners = self.nodes.iter().map(|node| Listeners {
            routes: SocketAddr::new(node.ip(), 6222),
            leaves: SocketAddr::new(node.ip(), 7422),
        });
        (self.scenario.config(server, &listeners.collect::<Vec<_>>()) + LONG_TIMEOUTS)
            .parse()
            .unwrap()
    }

    async fn connect(&self, number: usize, server: usize, user: &str) -> Client {
        let node = &self.nodes[server];
        let mut client = Client::log_in(node, SocketAddr::new(node.ip(), 4222), user, "p").await;
        client.send(self.scenario.subscriptions_of(number)).await;
        client
    }

    async fn send(&mut self, commands: Vec<Command>) {
        for (client, text) in commands {
            self.clients[client].send(text).await;
        }
    }

    fn change_imports(&mut self) {
        for server in self.scenario.change_imports() {
            self.servers[server].reload(self.options(server)).unwrap();
        }
    }

    async fn restart(&mut self, server: usize) {
        self.nodes[server].crash();
        self.servers[server] = self.nodes[server].serve(self.options(server));
        for (client, (at, user)) in self.scenario.clients().enumerate() {
            if at == server {
                self.clients[client] = self.connect(client, server, &user).await;
            }
        }
    }

    async fn run_round(&mut self) {
        self.sim.sleep(PROPAGATION_TIME).await;
        let mut round = self.scenario.round();
        self.send(round.commands()).await;
        let mut is_quiet = false;
        while !is_quiet {
            self.sim.sleep(PROPAGATION_TIME).await;
            is_quiet = true;
            for client in &mut self.clients {
                for message in client.drain().await {
                    is_quiet = false;
                    client.send(round.receive(message).unwrap_or_default()).await;
                }
            }
        }
        if let Err(error) = round.check() {
            panic!("{error}\n{}", self.scenario);
        }
    }
}

#[test]
fn each_message_reaches_exactly_the_subscriptions_that_the_model_predicts() {
    each_seed(|sim: Sim| async move {
        let (mut deployment, mut rng) = (Deployment::start(sim.clone()).await, sim.rng());
        for round in 0..5 {
            let commands = deployment.scenario.change_subscriptions();
            deployment.send(commands).await;
            match rng.u8(..4) {
                _ if round == 0 => sim.heal(),
                0 => deployment.change_imports(),
                1 => deployment.restart(rng.usize(..deployment.nodes.len())).await,
                _ => {}
            }
            deployment.run_round().await;
        }
        let commands = deployment.scenario.unsubscribe_all();
        deployment.send(commands).await;
        deployment.run_round().await;
    });
}
