//! What the clients of one run share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use crate::machine::Machine;
use crate::{Node, Sim, Totals};

/// How long a healthy disk may take to finish the erases that a fault has put off.
const ERASE_TIME: Duration = Duration::from_secs(5);

/// How long after a failed disk call the store may still have a fault. The call's job may be slow,
/// and the server learns of the failure only when the job ends.
const FAULT_LASTS: Duration = Duration::from_secs(10);

/// The length of a message's id: `m` and six digits.
const ID_LEN: usize = 7;

pub(super) struct Workload {
    pub(super) sim: Sim,
    pub(super) machine: Rc<Machine>,
    /// The node that the clients run on.
    pub(super) clients: Node,
    max_payload: usize,
    /// Each erase starts a checkpoint, so only a run without erases can fill the log.
    pub(super) erases: bool,
    messages_made: Cell<u64>,
    is_stopping: Cell<bool>,
    /// The ids of the messages whose erase was confirmed.
    erased: RefCell<BTreeSet<String>>,
    totals: RefCell<Totals>,
}

/// A message to publish.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct NewMessage {
    /// Unique in the run. The payload repeats the id, in angle brackets.
    pub(super) id: String,
    pub(super) payload: Vec<u8>,
}

impl NewMessage {
    /// The header block, with more header lines after the id.
    pub(super) fn headers(&self, more: &str) -> String {
        format!("NATS/1.0\r\nNats-Msg-Id: {}\r\n{more}\r\n", self.id)
    }
}

impl Workload {
    pub(super) fn new(sim: &Sim, machine: Rc<Machine>, max_payload: usize) -> Self {
        let (messages_made, is_stopping, erased, totals) = Default::default();
        let (sim, clients, erases) = (sim.clone(), sim.node(), sim.rng().u8(..3) > 0);
        Self {
            sim,
            machine,
            clients,
            max_payload,
            erases,
            messages_made,
            is_stopping,
            erased,
            totals,
        }
    }

    /// A message whose payload is about `limit` bytes at most.
    pub(super) fn new_message(&self, limit: usize, rng: &mut Rng) -> NewMessage {
        self.messages_made.update(|made| made + 1);
        let id = format!("m{:06}", self.messages_made.get());
        let size = rng.usize(..=self.max_payload.min(limit)) >> [0, 1, 4][rng.usize(..3)];
        let part = format!("<{id}>");
        NewMessage { payload: part.repeat(1 + size / part.len()).into(), id }
    }

    /// Waits between two operations of a client. Returns `false` once the clients are to finish.
    pub(super) async fn pause(&self, rng: &mut Rng) -> bool {
        let longest = [0, 20, 800][rng.usize(..3)];
        self.sim.sleep(Duration::from_millis(rng.u64(..=longest))).await;
        !self.is_stopping.get()
    }

    pub(super) fn stop(&self) {
        self.is_stopping.set(true);
    }

    pub(super) fn count(&self, event: &'static str) {
        self.totals.borrow_mut().add(event, 1);
    }

    pub(super) fn may_have_had_fault_since(&self, time: Duration) -> bool {
        self.machine.node.disk().last_failure().is_some_and(|last| time <= last + FAULT_LASTS)
    }

    /// Notes that a message is erased. If the erase `has_ended`, no file may have the message.
    pub(super) fn record_erase(&self, id: String, has_ended: bool) {
        if has_ended {
            self.check_erased(|found| found == id);
            self.count("erases checked at once");
        }
        self.erased.borrow_mut().insert(id);
    }

    /// Checks that no crash was mistaken for damage, and that no file has an erased message.
    pub(super) async fn check_files(&self) {
        self.sim.sleep(ERASE_TIME).await;
        for (name, _) in self.machine.node.disk().files() {
            assert!(!name.ends_with(".damaged"), "the store has made {name}");
        }
        self.check_erased(|id| self.erased.borrow().contains(id));
    }

    fn check_erased(&self, is_erased: impl Fn(&str) -> bool) {
        for (name, bytes) in self.machine.node.disk().files() {
            let mut ids = memchr::memmem::find_iter(&bytes, "<m")
                .filter_map(|at| str::from_utf8(bytes.get(at + 1..)?.get(..ID_LEN)?).ok());
            assert_eq!(ids.find(|id| is_erased(id)), None, "{name} has an erased message");
        }
    }

    pub(super) fn totals(&self) -> Totals {
        let (mut totals, disk) = (self.totals.take(), self.machine.node.disk().stats());
        totals.add("disk calls", disk.calls);
        totals.add("overlapping disk calls", disk.overlapping_calls);
        totals.add("stalled disk calls", disk.stalled_calls);
        totals.add("interrupted disk calls", disk.interrupted_calls);
        totals.add("failed reads", disk.failed_reads);
        totals.add("failed writes", disk.failed_writes);
        totals.add("failed syncs", disk.failed_syncs);
        totals.add("writes to a full disk", disk.full_writes);
        totals.add("segment files", disk.segment_files);
        totals.add("runs with a file of over 1 MiB", (disk.longest_file > 1 << 20).into());
        totals.add("runs with a file of over 16 MiB", (disk.longest_file > 16 << 20).into());
        totals
    }
}
