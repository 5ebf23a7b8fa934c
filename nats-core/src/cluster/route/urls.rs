//! The cluster addresses that are advertised to clients and leaves.

use alloc::string::String;
use alloc::vec::Vec;

use super::Mesh;
use crate::cluster::ClusterState;
use crate::config::advertise;
use crate::output::Outbox;
use crate::router::Router;

/// Lists of `host:port`, one for each kind of listener.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Urls {
    pub(crate) clients: Vec<String>,
    pub(crate) websocket: Vec<String>,
    pub(crate) leaves: Vec<String>,
}

impl Mesh {
    /// The advertised addresses: this server's first, then those of the other members.
    pub(crate) fn urls(&self) -> &Urls {
        static NONE: Urls = Urls { clients: Vec::new(), websocket: Vec::new(), leaves: Vec::new() };
        self.urls.as_ref().unwrap_or(&NONE)
    }
}

impl ClusterState {
    /// The addresses that this server advertises for itself. Empty in lame duck mode.
    pub(super) fn own_urls(&self, router: &Router) -> Urls {
        let options = router.options();
        let listed = |advertised: Option<&str>, host: &str, port| {
            let (host, port) = advertise::apply(advertised, host, port);
            self.addresses_of(host, port)
        };
        let mut urls = Urls::default();
        if router.is_accepting() && !options.cluster.no_advertise {
            urls.clients = listed(options.client_advertise.as_deref(), &options.host, options.port);
            if let Some(websocket) = &options.websocket {
                let advertised = websocket.advertise.as_deref();
                urls.websocket = listed(advertised, &websocket.host, websocket.port);
            }
        }
        if router.is_accepting() && !options.leafnodes.no_advertise {
            urls.leaves.extend(self.leafnode_address(&options.leafnodes));
        }
        urls
    }

    /// Rebuilds the advertised addresses. Returns true if they changed.
    pub(crate) fn update_urls(&mut self, router: &Router) -> bool {
        let mesh = &self.mesh;
        if mesh.urls.is_none() && mesh.members().next().is_none() {
            return false;
        }
        let mut urls = self.own_urls(router);
        for (_, member) in mesh.members().filter(|(_, member)| !member.server.lame_duck) {
            if !router.options().cluster.no_advertise {
                add_new(&mut urls.clients, &member.server.connect_urls);
                add_new(&mut urls.websocket, &member.ws_connect_urls);
            }
            add_new(&mut urls.leaves, &member.leafnode_urls);
        }
        let has_changed = urls != *mesh.urls();
        self.mesh.urls = Some(urls);
        has_changed
    }

    pub(super) fn announce_urls(&mut self, router: &Router, out: &mut Outbox) {
        self.announce_gateway_urls(router, out);
        if self.update_urls(router) {
            self.request_info_update(out);
        }
    }
}

/// Appends the URLs in `more` that are not in `known`. Members behind one load balancer all
/// advertise the same address.
pub(in crate::cluster) fn add_new(known: &mut Vec<String>, more: &[String]) {
    for url in more {
        if !known.contains(url) {
            known.push(url.clone());
        }
    }
}
