//! The node that runs the server, with its starts and stops.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;

use async_task::Task;
use nats_runtime_common::StartError;

use crate::{Node, Options, Server, Sim};

pub(super) struct Machine {
    sim: Sim,
    pub(super) node: Node,
    options: Options,
    /// The server, and the task that fails the run if the server stops with an error.
    running: RefCell<Option<(Rc<Server>, Task<()>)>>,
    starts: Cell<u32>,
}

impl Machine {
    pub(super) fn new(sim: &Sim, options: Options) -> Rc<Self> {
        let (running, starts) = Default::default();
        Rc::new(Self { sim: sim.clone(), node: sim.node(), options, running, starts })
    }

    pub(super) fn address(&self) -> SocketAddr {
        SocketAddr::new(self.node.ip(), self.options.port)
    }

    /// How many starts have begun. Memory streams last while this stays the same.
    pub(super) fn starts(&self) -> u32 {
        self.starts.get()
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.borrow().is_some()
    }

    /// Starts the server, unless a crash interrupts that.
    pub(super) async fn start(&self) -> Result<(), StartError> {
        self.starts.update(|starts| starts + 1);
        if let Some(server) = self.node.start(self.options.clone()).await.transpose()? {
            let server = Rc::new(server);
            let watched = server.clone();
            let watcher = async move { watched.stopped().await.expect("the server does not fail") };
            self.running.replace(Some((server, self.sim.spawn(watcher))));
        }
        Ok(())
    }

    /// Shuts the server down. The machine counts as running until [`kill`](Self::kill).
    pub(super) async fn shut_down(&self) {
        let server = self.running.borrow().as_ref().map(|(server, _)| server.clone());
        let server = server.expect("the server is running");
        server.shutdown().await;
        server.stopped().await.expect("the server does not fail");
    }

    pub(super) fn kill(&self) {
        self.node.crash();
        self.running.take();
    }

    pub(super) fn cut_power(&self) {
        self.node.cut_power();
        self.running.take();
    }
}
