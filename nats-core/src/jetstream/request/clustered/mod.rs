//! API requests in a cluster. The member that a client is connected to takes each request, asks the
//! meta leader if it changes the cluster, and passes it to the leader of its stream, who responds.

mod kind;
mod pending;
mod queries;
mod responses;
mod routing;

pub(in crate::jetstream) use self::pending::ClusterRequests;
pub(in crate::jetstream) use self::routing::Routed;
