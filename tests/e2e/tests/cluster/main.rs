//! Clusters of real processes: natsd only and, with `-- --ignored`, mixed with Go nodes.

mod accounts;
mod connection_limits;
mod containers;
mod doc_examples;
mod leaf_origins;
mod membership;
mod monitoring;
mod nodes;
mod observability;
mod resolvers;
mod route_auth;
mod route_protocol;
mod traffic;

use natsd_e2e::Target;

/// The server implementation of each node. The first node is the seed, which the others dial.
type Mix = [Target; 3];

/// Runs each function on natsd alone, with natsd dialling Go, and with Go dialling natsd.
macro_rules! in_every_mix {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            use natsd_e2e::Target::{AsyncStd, Reference, Smol, Tokio};

            #[test]
            fn natsd() {
                super::$name([Tokio, Smol, AsyncStd]);
            }

            #[test]
            #[ignore = "needs nats-server"]
            fn natsd_dials_go() {
                super::$name([Reference, Tokio, Tokio]);
            }

            #[test]
            #[ignore = "needs nats-server"]
            fn go_dials_natsd() {
                super::$name([Tokio, Reference, Reference]);
            }
        })+
    };
}

use in_every_mix;
