//! The steps of the cluster, which dials other servers and gossips.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::{Driver, internal};
use crate::cluster::Dial;
use crate::internal::InternalClient;
use crate::types::{ConnectionId, Time};

/// The cluster's internal client. Call [`step`](Self::step) when its queue has input or signals, or
/// [`poll_timeout`](Self::poll_timeout) has passed.
#[derive(Debug)]
pub struct ClusterSteps {
    client: InternalClient,
    due: Option<Time>,
}

impl ClusterSteps {
    /// Schedules the dials that the options ask for. A listener on all addresses advertises
    /// `local_addresses`.
    pub fn start(local_addresses: Vec<IpAddr>, driver: &mut impl Driver) -> Self {
        let client = internal::open(driver, true);
        driver.write(|state, _, out, now| {
            state.start_cluster(client.id(), local_addresses, out, now)
        });
        Self { client, due: None }
    }

    /// The id of the cluster's queue.
    pub fn id(&self) -> ConnectionId {
        self.client.id()
    }

    /// Runs the work that is due, and returns the connections to make.
    pub fn step(&mut self, driver: &mut impl Driver) -> Vec<Dial> {
        // The cluster subscribes to nothing, so its queue holds only signals and account changes.
        internal::receive(&self.client, driver, |_, _| {});
        let actions = driver.write(|state, _, out, now| state.step_cluster(out, now));
        self.due = actions.due;
        actions.dials
    }

    /// When the next step is due if there is no signal.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.due
    }
}
