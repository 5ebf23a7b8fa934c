//! Superclusters of real processes: natsd only and, with `-- --ignored`, with Go servers.

mod delivery;
mod discovery;
mod doc_examples;
mod interest;
mod jetstream;
mod jetstream_replies;
mod link_auth;
mod link_protocol;
mod monitoring;
mod queue_groups;
mod replies;
mod restarts;
mod scale;
mod services;
mod slow_interest;
mod swap;
mod system;
mod wire;

use natsd_e2e::Target;

/// The implementations of the servers of two clusters. A test takes as many servers as it needs
/// from the start of each, and further clusters repeat the two.
#[derive(Debug, Clone, Copy)]
struct Pairing {
    first: [Target; 3],
    second: [Target; 3],
}

impl Pairing {
    /// The servers of clusters of these sizes.
    fn clusters(&self, sizes: &[usize]) -> Vec<&[Target]> {
        let targets = [&self.first, &self.second].into_iter().cycle();
        targets.zip(sizes).map(|(targets, &size)| &targets[..size]).collect()
    }
}

/// Runs each function on natsd alone, with Go as the second or the first cluster, and with both in
/// each cluster.
///
/// `NATSD_ALL_GO=1` runs Go servers in place of natsd, which checks a test against the reference.
macro_rules! in_every_pairing {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::in_every_pairing!(@ $name:
                natsd [Tokio, Smol, AsyncStd] [Smol, AsyncStd, Tokio],
                #[ignore = "needs nats-server"]
                natsd_and_go [Tokio, Tokio, Tokio] [Reference, Reference, Reference],
                #[ignore = "needs nats-server"]
                go_and_natsd [Reference, Reference, Reference] [Tokio, Tokio, Tokio],
                #[ignore = "needs nats-server"]
                mixed [Tokio, Reference, Tokio] [Reference, Tokio, Reference]);
        })+
    };
    (@ $name:ident: $($(#[$attribute:meta])? $test:ident [$($first:ident),+] [$($second:ident),+]),+) => {
        $(#[test] $(#[$attribute])? fn $test() {
            super::$name($crate::Pairing {
                first: [$($crate::or_go(natsd_e2e::Target::$first)),+],
                second: [$($crate::or_go(natsd_e2e::Target::$second)),+],
            });
        })+
    };
}
use in_every_pairing;

/// `target`, or the Go server if `NATSD_ALL_GO` is set.
fn or_go(target: Target) -> Target {
    if std::env::var_os("NATSD_ALL_GO").is_some() { Target::Reference } else { target }
}
