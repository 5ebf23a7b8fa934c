//! How servers agree on the name of their cluster.

use alloc::format;
use alloc::string::String;
use core::iter;

use crate::cluster::{ClusterState, LinkContext, LinkError};
use crate::config::{self, Options};
use crate::types::{CloseReason, Level};

/// The first character of a generated name. A Go server still marks its name as dynamic after it
/// has adopted a configured one, and then refuses any other name. A generated name therefore sorts
/// low, so that it yields to that server's name anyway.
const GENERATED_NAME_START: char = '0';

/// The length of the names that the Go server generates.
const GENERATED_NAME_LEN: usize = 22;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct ClusterName {
    pub(super) text: String,
    /// Whether the name was generated. A generated name yields to a configured name, and to a
    /// generated name that sorts higher.
    pub(super) is_dynamic: bool,
}

impl ClusterName {
    pub(super) fn at_start(options: &Options, rng: &mut fastrand::Rng) -> Option<Self> {
        let letters =
            iter::once(GENERATED_NAME_START).chain(iter::repeat_with(|| rng.alphanumeric()));
        let generated = || options.cluster.port.map(|_| letters.take(GENERATED_NAME_LEN).collect());
        Some(Self {
            text: options.cluster_name().cloned().or_else(generated)?,
            is_dynamic: options.cluster_name().is_none(),
        })
    }

    fn yields_to(&self, other: &Self) -> bool {
        self.is_dynamic && (!other.is_dynamic || self.text < other.text)
    }
}

impl ClusterState {
    /// The name of the cluster that this server is in.
    pub(crate) fn name(&self) -> Option<&str> {
        self.mesh.name.as_ref().map(|name| &*name.text)
    }

    pub(super) fn has_dynamic_name(&self) -> bool {
        self.mesh.name.as_ref().is_some_and(|name| name.is_dynamic)
    }
}

/// Reconciles the two servers' cluster names. Adopts the remote name if this server's name yields
/// to it, and returns an error if neither name yields.
pub(super) fn negotiate(cx: &mut LinkContext<'_>, theirs: ClusterName) -> Result<(), LinkError> {
    let ours = cx.cluster.mesh.name.as_ref().expect("a server with routes has a name");
    if ours.text == theirs.text || theirs.yields_to(ours) {
        return Ok(());
    }
    if !ours.yields_to(&theirs) || config::cluster::check_name(&theirs.text).is_err() {
        let (theirs, ours) = (&theirs.text, &ours.text);
        let cause =
            format!("Rejecting connection, cluster name {theirs:?} does not match {ours:?}");
        return Err(LinkError::sent_to_remote(CloseReason::ClusterNameConflict, cause));
    }
    cx.out.log(Level::Info, format!("Cluster name updated to {}", theirs.text));
    cx.router.set_cluster_name(&theirs.text);
    let mesh = &mut cx.cluster.mesh;
    mesh.name = Some(theirs);
    // The other routes were sent the old name, and get the new name when they reconnect.
    for &other in mesh.routes.keys().filter(|&&other| other != cx.id) {
        cx.out.close(other, CloseReason::ClusterNameConflict);
    }

    cx.cluster.request_info_update(cx.out);
    Ok(())
}
