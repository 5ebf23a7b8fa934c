//! A node that runs a server, with its starts and stops.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;

use async_task::Task;
use nats_runtime_common::StartError;

use crate::{Node, Options, Server, Sim};

pub(crate) struct Machine {
    sim: Sim,
    pub(crate) node: Node,
    options: RefCell<Options>,
    /// The server, and the task that fails the run if the server stops with an error.
    running: RefCell<Option<(Rc<Server>, Task<()>)>>,
    starts: Cell<u32>,
}

impl Machine {
    pub(crate) fn new(sim: &Sim, options: Options) -> Rc<Self> {
        let (running, starts) = Default::default();
        let options = RefCell::new(options);
        Rc::new(Self { sim: sim.clone(), node: sim.node(), options, running, starts })
    }

    /// Sets the options for the next start.
    pub(crate) fn set_options(&self, options: Options) {
        self.options.replace(options);
    }

    pub(crate) fn address(&self) -> SocketAddr {
        SocketAddr::new(self.node.ip(), self.options.borrow().port)
    }

    /// How many starts have begun. Memory streams last while this stays the same.
    pub(crate) fn starts(&self) -> u32 {
        self.starts.get()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.running.borrow().is_some()
    }

    /// Starts the server, unless a crash interrupts that.
    pub(crate) async fn start(&self) -> Result<(), StartError> {
        self.starts.update(|starts| starts + 1);
        let options = self.options.borrow().clone();
        if let Some(server) = self.node.start(options).await.transpose()? {
            let server = Rc::new(server);
            let watched = server.clone();
            let watcher = async move { watched.stopped().await.expect("the server does not fail") };
            self.running.replace(Some((server, self.sim.spawn(watcher))));
        }
        Ok(())
    }

    /// Shuts the server down. The machine counts as running until [`kill`](Self::kill).
    pub(crate) async fn shut_down(&self) {
        let server = self.server();
        server.shutdown().await;
        server.stopped().await.expect("the server does not fail");
    }

    /// As [`shut_down`](Self::shut_down), through lame duck mode.
    pub(crate) async fn lame_duck(&self) {
        let server = self.server();
        server.lame_duck().await;
        server.stopped().await.expect("the server does not fail");
    }

    fn server(&self) -> Rc<Server> {
        let server = self.running.borrow().as_ref().map(|(server, _)| server.clone());
        server.expect("the server is running")
    }

    pub(crate) fn kill(&self) {
        self.node.crash();
        self.running.take();
    }

    pub(crate) fn cut_power(&self) {
        self.node.cut_power();
        self.running.take();
    }
}
