//! Generated topologies with accounts and imports, held against a model of who gets each message.

use std::net::SocketAddr;
use std::time::Duration;

use natsd_sim::accounts::{Command, Listeners, Scenario};
use natsd_sim::{Client, Node, Options, Server, Sim, each_seed};

/// Longer than links take to open, and than anything takes to cross the whole tree.
const TIME_TO_SPREAD: Duration = Duration::from_secs(20);

/// Clients read only when it is their turn, and must not be cut off for that.
const PATIENCE: &str = "ping_interval: '1h', write_deadline: '1h'";

/// A scenario's servers and clients.
struct World {
    sim: Sim,
    scenario: Scenario,
    nodes: Vec<Node>,
    servers: Vec<Server>,
    clients: Vec<Client>,
}

impl World {
    async fn start(sim: Sim) -> Self {
        let (scenario, mut rng) = (Scenario::new(sim.rng()), sim.rng());
        let nodes: Vec<_> = (0..scenario.servers()).map(|_| sim.node()).collect();
        // Links that open late are told the interest all at once, and others as it comes.
        let (some, others): (Vec<_>, _) = nodes.iter().cloned().partition(|_| rng.bool());
        sim.partition(&some, &others);
        let mut world = Self { sim, scenario, nodes, servers: Vec::new(), clients: Vec::new() };
        for server in 0..world.nodes.len() {
            world.servers.push(world.nodes[server].serve(world.options(server)));
        }
        for (client, (server, user)) in world.scenario.clients().enumerate() {
            world.clients.push(world.connect(client, server, &user).await);
        }
        world
    }

    fn options(&self, server: usize) -> Options {
        let listeners = self.nodes.iter().map(|node| Listeners {
            routes: SocketAddr::new(node.ip(), 6222),
            leaves: SocketAddr::new(node.ip(), 7422),
        });
        (self.scenario.config(server, &listeners.collect::<Vec<_>>()) + PATIENCE).parse().unwrap()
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

    async fn play_round(&mut self) {
        self.sim.sleep(TIME_TO_SPREAD).await;
        let mut round = self.scenario.round();
        self.send(round.commands()).await;
        let mut is_quiet = false;
        while !is_quiet {
            self.sim.sleep(TIME_TO_SPREAD).await;
            is_quiet = true;
            for client in &mut self.clients {
                for message in client.drain().await {
                    is_quiet = false;
                    client.send(round.receive(message).unwrap_or_default()).await;
                }
            }
        }
        if let Err(fault) = round.check() {
            panic!("{fault}\n{}", self.scenario);
        }
    }
}

#[test]
fn each_message_reaches_those_that_the_model_names_and_nobody_else() {
    each_seed(|sim: Sim| async move {
        let (mut world, mut rng) = (World::start(sim.clone()).await, sim.rng());
        for round in 0..5 {
            let commands = world.scenario.change_subscriptions();
            world.send(commands).await;
            match rng.u8(..4) {
                _ if round == 0 => sim.heal(),
                0 => world.change_imports(),
                1 => world.restart(rng.usize(..world.nodes.len())).await,
                _ => {}
            }
            world.play_round().await;
        }
        let commands = world.scenario.unsubscribe_all();
        world.send(commands).await;
        world.play_round().await;
    });
}
