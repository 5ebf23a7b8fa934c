//! Chooses the clusters to dial: the configured ones, and those that dial this server or are
//! discovered by gossip.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::info::MAX_URLS;
use super::{GatewayInfo, Gateways, RemoteCluster};
use crate::cluster::{ClusterState, DialId, LinkContext, RetryPolicy};
use crate::config::gateway::{MAX_REMOTE_CLUSTERS, check_name};
use crate::config::{Gateway, ServerUrl};
use crate::output::Outbox;
use crate::router::Router;
use crate::types::{Level, LinkKind, Time};

/// The policy has no limit on retries, since those of a discovered cluster also depend on its
/// inbound links.
fn retry_policy(gateway: &Gateway) -> RetryPolicy {
    RetryPolicy::between_clustered_servers(gateway.connect_backoff, None)
}

impl Gateways {
    /// Fails unless this server may have links with the cluster `name`.
    pub(super) fn check_cluster(&self, name: &str, gateway: &Gateway) -> Result<(), &'static str> {
        check_name(name)?;
        match self.clusters.get(name) {
            Some(_) => Ok(()),
            None if gateway.name.as_deref() == Some(name) => Err("both clusters have one name"),
            None if gateway.reject_unknown => Err("it is not in the list of gateways"),
            None if self.clusters.len() >= MAX_REMOTE_CLUSTERS => Err("too many clusters"),
            None => Ok(()),
        }
    }
}

impl ClusterState {
    /// Updates the known clusters to match the configured ones. A cluster that was removed from the
    /// list stays as a discovered one, if it is connected and may be. The links to any other close
    /// when they handle the reload.
    pub(in crate::cluster) fn configure_gateways(&mut self, gateway: &Gateway, now: Time) {
        let configured: BTreeMap<_, _> =
            gateway.other_clusters().map(|remote| (&*remote.name, &remote.urls)).collect();
        let Self { gateways, dials, .. } = self;
        gateways.clusters.retain(|name, cluster| {
            let counts_as_discovered = !cluster.discovered_urls.is_empty()
                && (!cluster.is_configured() || cluster.outbound.is_some());
            let stays = configured.contains_key(&**name)
                || (counts_as_discovered && !gateway.reject_unknown);
            if !stays {
                dials.targets.remove(&cluster.dial);
            }
            stays
        });
        for (name, cluster) in &mut gateways.clusters {
            let urls = configured.get(&**name).map(|urls| urls.to_vec()).unwrap_or_default();
            if urls != cluster.configured_urls {
                cluster.configured_urls = urls;
                dials.set_urls(cluster.dial, cluster.urls().cloned().collect(), now);
            }
            if let Some(target) = dials.targets.get_mut(&cluster.dial) {
                target.retry_policy = retry_policy(gateway);
            }
        }
        for (name, urls) in configured {
            if !self.gateways.clusters.contains_key(name) {
                self.add_cluster(name, (urls.clone(), Vec::new()), gateway, now);
            }
        }
    }

    /// Notes the outbound links that have been confirmed, forgets the discovered clusters that have
    /// used their retries, and updates [`Router::unanswered_gateways`].
    pub(in crate::cluster) fn update_gateways(
        &mut self,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) {
        self.confirm_outbound_links(router, out, now);
        self.forget_unreachable_clusters(&router.options().gateway, out);
        let answers = self.gateways.clusters().filter_map(|(name, cluster)| {
            let is_waived =
                !cluster.is_configured() && self.dials.targets[&cluster.dial].was_dialled();
            (cluster.has_answered || !is_waived).then(|| (name.into(), cluster.has_answered))
        });
        router.set_gateway_answers(answers.collect());
    }

    fn confirm_outbound_links(&mut self, router: &Router, out: &mut Outbox, now: Time) {
        let mut confirmed = Vec::new();
        for (name, cluster) in self.gateways.clusters.iter_mut().filter(|(_, it)| !it.is_confirmed)
        {
            let Some(link) = cluster.outbound.map(|id| router.peer(id)) else { continue };
            if link.rtt().is_some() {
                (cluster.is_confirmed, cluster.has_answered) = (true, true);
                let remote = self.gateways.links[&link.id].remote.as_ref();
                let id = remote.map_or("", GatewayInfo::id).escape_debug();
                let text =
                    format_args!("Outbound gateway connection to {name:?} ({id}) registered");
                router.log(out, Level::Info, link.id, text);
                // The first PONG has waited behind the remote cluster's interest, so its round-trip
                // time would make a large cluster seem far away.
                link.ping(out, now);
                confirmed.push(name.clone());
            }
        }
        confirmed.iter().for_each(|name| self.announce_cluster(name, router, out));
    }

    /// A cluster that has an inbound link is alive, so it is dialled for as long as that lasts.
    fn forget_unreachable_clusters(&mut self, gateway: &Gateway, out: &mut Outbox) {
        let has_failed = |(name, cluster): &(&str, &RemoteCluster)| {
            !cluster.is_configured()
                && self.dials.targets[&cluster.dial].has_failed_more_than(gateway.connect_retries)
                && !self.gateways.inbound_links().any(|(_, remote)| remote.gateway == *name)
        };
        let failed = self.gateways.clusters().filter(has_failed);
        let failed: Vec<(String, _)> = failed.map(|(name, it)| (name.into(), it.dial)).collect();
        for (name, dial) in failed {
            self.dials.targets.remove(&dial);
            if self.gateways.clusters.remove(&name).is_some_and(|it| it.has_answered) {
                out.log(Level::Info, format!("Giving up on the discovered gateway {name:?}"));
            }
        }
    }

    fn add_cluster(
        &mut self,
        name: &str,
        (configured_urls, discovered_urls): (Vec<ServerUrl>, Vec<ServerUrl>),
        gateway: &Gateway,
        now: Time,
    ) {
        let urls = configured_urls.iter().chain(&discovered_urls).cloned().collect();
        let (dial, target) = self.dials.add(LinkKind::Gateway, urls, retry_policy(gateway), now);
        target.gateway = Some(name.into());
        let cluster = RemoteCluster {
            configured_urls,
            discovered_urls,
            dial,
            outbound: None,
            is_confirmed: false,
            has_answered: false,
            has_go_jetstream: false,
        };
        self.gateways.clusters.insert(name.into(), cluster);
    }
}

/// Dials the cluster that `info` names, unless it has an outbound link, which gives its current
/// URLs.
pub(super) fn learn(cx: &mut LinkContext<'_>, info: &GatewayInfo) {
    let (name, mut urls, gateway) = (&info.gateway, info.urls(), &cx.router.options().gateway);
    if urls.is_empty() || cx.cluster.gateways.check_cluster(name, gateway).is_err() {
        return;
    }
    match cx.cluster.gateways.clusters.get_mut(name) {
        Some(cluster) if cluster.outbound.is_some() => return,
        Some(cluster) => {
            cluster.discovered_urls.retain(|url| !urls.contains(url));
            urls.append(&mut cluster.discovered_urls);
            urls.truncate(MAX_URLS);
            cluster.discovered_urls = urls;
            cx.cluster.dials.set_urls(cluster.dial, cluster.urls().cloned().collect(), cx.now);
        }
        None => {
            cx.cluster.add_cluster(name, (Vec::new(), urls), gateway, cx.now);
            cx.router.await_gateway_answer(name);
        }
    }
    cx.cluster.request_step(cx.out);
}

/// Records that the link is the outbound one to the cluster in `info`, and that cluster's URLs.
pub(super) fn handle_outbound_info(cx: &mut LinkContext<'_>, info: &GatewayInfo) {
    let Some(cluster) = cx.cluster.gateways.clusters.get_mut(&info.gateway) else { return };
    cluster.outbound = Some(cx.id);
    let mut urls = info.urls();
    if !urls.is_empty() {
        // The certificates of a cluster that lists only IP addresses may have only a host name.
        if urls.iter().all(|url| url.ip().is_some()) {
            let named = cluster.discovered_urls.iter().find(|url| url.ip().is_none());
            urls.splice(..0, named.cloned());
            urls.truncate(MAX_URLS);
        }
        cluster.discovered_urls = urls;
        cx.cluster.dials.set_urls(cluster.dial, cluster.urls().cloned().collect(), cx.now);
    }
}

/// Schedules the next dial of the cluster `name`, whose outbound link has closed.
pub(super) fn schedule_redial(
    cx: &mut LinkContext<'_>,
    name: &str,
    dial: DialId,
    was_confirmed: bool,
) {
    let cluster = cx.cluster.gateways.clusters.get_mut(name);
    // A reload may have removed the cluster, and a later one added it again.
    let Some(cluster) = cluster.filter(|cluster| cluster.dial == dial) else { return };
    (cluster.outbound, cluster.is_confirmed) = (None, false);
    cluster.has_answered |= was_confirmed;
    // The member that was dialled may have been cut off from the others, and so not have listed them.
    let inbound = cx.cluster.gateways.inbound_links().filter(|(_, remote)| remote.gateway == name);
    let inbound: Vec<_> = inbound.map(|(_, remote)| remote.clone()).collect();
    inbound.iter().for_each(|remote| learn(cx, remote));
    match was_confirmed {
        true => cx.cluster.dials.reset_backoff(dial, Duration::ZERO, cx.now),
        false => cx.cluster.dials.back_off(dial, 0, cx.now),
    }
}
