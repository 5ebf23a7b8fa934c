//! Runs the simulator's generated account topologies on real processes. This checks the simulator's
//! model against the Go server, and tests clusters and leaf trees that mix both servers.

use std::env;
use std::net::{Ipv4Addr, SocketAddr};

use fastrand::Rng;
use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{Client, Message, Target, eventually, free_port};
use natsd_sim::accounts::{Command, Listeners, Round, Scenario};

/// How many times a round is tried, since there is no signal that all interest has propagated.
const ATTEMPTS: usize = 12;

/// How many consecutive polls must return no message before a round is checked.
const QUIET_POLLS: usize = 10;

#[test]
#[ignore = "needs nats-server"]
fn go_servers_agree_with_the_model() {
    each_seed(&[Reference]);
}

#[test]
#[ignore = "needs nats-server"]
fn mixed_servers_agree_with_the_model() {
    each_seed(&[Reference, Tokio]);
}

fn each_seed(targets: &[Target]) {
    let setting = |name| env::var(name).ok().map(|text| text.parse().expect("a number"));
    let first: u64 = setting("TOPOLOGY_SEED").unwrap_or(1);
    for seed in first..first + setting("TOPOLOGIES").unwrap_or(3) {
        run_scenario(seed, targets);
    }
}

fn run_scenario(seed: u64, targets: &[Target]) {
    let mut rng = Rng::with_seed(seed);
    let mut scenario = Scenario::for_go_servers(rng.fork());
    let address = || SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
    let listeners: Vec<_> = (0..scenario.servers())
        .map(|_| Listeners { routes: address(), leaves: address() })
        .collect();
    let chosen: Vec<_> = listeners.iter().map(|_| targets[rng.usize(..targets.len())]).collect();
    let start = |(server, target): (usize, &Target)| {
        target.config(scenario.config(server, &listeners)).start()
    };
    let servers: Vec<_> = chosen.iter().enumerate().map(start).collect();
    let mut clients: Vec<_> =
        scenario.clients().map(|(server, user)| servers[server].log_in(&user, "p")).collect();
    clients.iter_mut().enumerate().for_each(|(at, it)| it.send(scenario.subscriptions_of(at)));
    for _ in 0..4 {
        send(&mut clients, scenario.change_subscriptions());
        let round = scenario.round();
        let mut outcome = Err(String::new());
        for attempt in 0..ATTEMPTS {
            outcome = outcome.or_else(|_| run_round(round.repeated(attempt), &mut clients));
        }
        if let Err(error) = outcome {
            panic!("{error}\n{scenario}{chosen:?}\nreplay it with TOPOLOGY_SEED={seed}");
        }
    }
}

fn send(clients: &mut [Client], commands: Vec<Command>) {
    for (client, text) in commands {
        clients[client].send(text);
    }
}

fn run_round(mut round: Round, clients: &mut [Client]) -> Result<(), String> {
    send(clients, round.commands());
    let mut quiet = 0;
    eventually("no more messages come", || {
        quiet += 1;
        for client in clients.iter_mut() {
            for frame in client.drain() {
                let Message { subject, sid, reply, payload, .. } =
                    Message::parse(&frame).expect("a message");
                quiet = 0;
                let response = round.receive(natsd_sim::Message {
                    subject,
                    sid,
                    reply,
                    headers: String::new(),
                    payload,
                });
                client.send(response.unwrap_or_default());
            }
        }
        quiet == QUIET_POLLS
    });
    round.check()
}
