//! The dialling side of the leaf handshake.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use serde::Serialize;

use super::wire::{LOOP, LeafConnect, LeafInfo, SAME_CLUSTER, TOO_OLD};
use super::{RemoteInfo, Side, cluster_for_leaves, compression, opening};
use crate::COMPATIBLE_VERSION;
use crate::auth::{CredsError, UserCreds};
use crate::cluster::{ClusterState, Dial, DialId, LinkContext, LinkError, RetryPolicy};
use crate::config::{Compression, LeafRemote, Leafnodes, Permissions, ServerUrl};
use crate::output::Outbox;
use crate::protocol::{Connect, Info, MSG_TRACE_PROTOCOL, json};
use crate::router::{Grant, Router};
use crate::types::{AccountId, CloseReason, ConnectionId, Level, LinkKind, Time};

/// The maximum number of discovered URLs per remote, in addition to the configured URLs.
const MAX_DISCOVERED: usize = 256;

/// The reconnect delay after each error that only a configuration change can fix.
const RECONNECT_DELAYS: [(&str, Duration); 3] = [
    (LOOP, Duration::from_secs(30)),
    (SAME_CLUSTER, Duration::from_secs(30)),
    (TOO_OLD, Duration::from_secs(5)),
];

/// The state of a configured leaf remote, which has at most one link at a time.
#[derive(Debug)]
pub(super) struct Hub {
    remote: LeafRemote,
    /// The remote's configured URLs, in the order in which they are tried.
    urls: Vec<ServerUrl>,
    creds: Option<UserCreds>,
    link: Option<(ConnectionId, ServerUrl)>,
    delay: Option<Duration>,
    /// The first step that found no open link. Kept only if the remote has a
    /// [`leader_migrate_delay`](LeafRemote::leader_migrate_delay).
    down_since: Option<Time>,
}

impl ClusterState {
    /// The remote that `dial` is for, unless a reload has removed it.
    pub(crate) fn leaf_remote(&self, dial: &Dial) -> Option<&LeafRemote> {
        self.leaves.hubs.get(&dial.id).map(|hub| &hub.remote)
    }

    /// The compression mode of the remote that the dial target `id` is for.
    pub(super) fn hub_compression(&self, id: DialId) -> Option<&Compression> {
        self.leaves.hubs.get(&id).map(|hub| &hub.remote.compression)
    }

    /// The connection to the remote that the dial target `id` is for, open or not.
    pub(in crate::cluster) fn hub_link(&self, id: DialId) -> Option<ConnectionId> {
        self.leaves.hubs.get(&id)?.link.as_ref().map(|&(link, _)| link)
    }

    /// Parses the `credentials` file of the remote that `dial` is for. Call this before the link's
    /// handshake.
    pub(crate) fn handle_leaf_credentials(
        &mut self,
        dial: &Dial,
        text: &str,
    ) -> Result<(), CredsError> {
        if let Some(hub) = self.leaves.hubs.get_mut(&dial.id) {
            hub.creds = Some(UserCreds::from_creds_file(text)?);
        }
        Ok(())
    }

    /// The accounts whose streams this server should not lead, because a remote of theirs with
    /// `jetstream_cluster_migrate` is down, and the time at which another may be added.
    pub(crate) fn migrating_accounts(
        &mut self,
        router: &Router,
        now: Time,
    ) -> (BTreeSet<String>, Option<Time>) {
        let (mut accounts, mut next) = (BTreeSet::new(), None);
        for hub in self.leaves.hubs.values_mut() {
            let Some(delay) = hub.remote.leader_migrate_delay else { continue };
            let peer = hub.link.as_ref().and_then(|&(link, _)| router.peer_if_open(link));
            if peer.is_some_and(|peer| peer.remote.is_some()) {
                hub.down_since = None;
                continue;
            }
            let default = router.options().leafnodes.reconnect_interval;
            match *hub.down_since.get_or_insert(now) + if delay.is_zero() { default } else { delay }
            {
                due if due <= now => _ = accounts.insert(hub.remote.account.clone()),
                due => next = Some(due.min(next.unwrap_or(due))),
            }
        }
        (accounts, next)
    }

    /// Schedules dials to new remotes, and closes the links of remotes that were removed or
    /// changed.
    pub(crate) fn configure_hubs(&mut self, leafnodes: &Leafnodes, out: &mut Outbox, now: Time) {
        let (dials, hubs) = (&mut self.dials, &mut self.leaves.hubs);
        let mut to_add: Vec<_> = leafnodes.remotes.iter().filter(|it| !it.disabled).collect();
        hubs.retain(|id, hub| {
            let kept = to_add.iter().position(|remote| remote.has_same_connection(&hub.remote));
            if let (Some(target), Some(index)) = (dials.targets.get_mut(id), kept) {
                hub.remote.compression = to_add.remove(index).compression.clone();
                target.retry_policy = retry_policy(leafnodes, &hub.remote);
                return true;
            }
            hub.link.iter().for_each(|&(link, _)| out.close(link, CloseReason::ClientClosed));
            dials.targets.remove(id);
            false
        });
        for remote in to_add {
            let mut urls = remote.urls_with_ports();
            if !remote.no_randomize {
                dials.rng.shuffle(&mut urls);
            }
            let (id, _) =
                dials.add(LinkKind::Leaf, urls.clone(), retry_policy(leafnodes, remote), now);
            let creds =
                remote.nkey.as_ref().and_then(|seed| UserCreds::from_seed(seed.expose()).ok());
            hubs.insert(
                id,
                Hub {
                    remote: remote.clone(),
                    urls,
                    creds,
                    link: None,
                    delay: None,
                    down_since: None,
                },
            );
        }
    }
}

fn retry_policy(leafnodes: &Leafnodes, remote: &LeafRemote) -> RetryPolicy {
    RetryPolicy {
        timeout: remote.dial_timeout.unwrap_or(leafnodes.dial_timeout),
        initial_delay: leafnodes.reconnect_interval,
        max_delay: leafnodes.reconnect_interval.saturating_mul(2),
        retries: None,
    }
}

impl LinkContext<'_> {
    fn hub(&mut self, id: DialId) -> Result<&mut Hub, LinkError> {
        let removed_error =
            || LinkError::log_only(CloseReason::ClientClosed, Level::Debug, "Remote removed");
        self.cluster.leaves.hubs.get_mut(&id).ok_or_else(removed_error)
    }

    /// The remote's local account. In operator mode, a missing account may be loaded by the next
    /// attempt.
    fn local_account(&mut self, id: DialId) -> Result<AccountId, LinkError> {
        let name = self.hub(id)?.remote.account.clone();
        self.router.account_id(&name).ok_or_else(|| {
            let cause =
                format!("Unable to lookup account {name} for solicited leafnode connection");
            LinkError::log_only(CloseReason::MissingAccount, Level::Error, cause)
        })
    }
}

pub(super) fn handle_created(cx: &mut LinkContext<'_>, dial: &Dial) -> Result<(), LinkError> {
    cx.hub(dial.id)?.link = Some((cx.id, dial.url.clone()));
    let account = cx.hub(dial.id)?.remote.account.clone();
    cx.log(Level::Info, format_args!("Leafnode connection created for account: {account}"));
    Ok(())
}

pub(super) fn handle_info(
    cx: &mut LinkContext<'_>,
    id: DialId,
    info: LeafInfo,
) -> Result<(), LinkError> {
    if cx.leaf().compression.is_undecided() {
        check_first_info(cx, &info)?;
        if let Some(encoding) = compression::negotiate(cx, &info)? {
            let compression = cx.leaf().compression.offer();
            let server = Info { server_id: cx.router.id().into(), ..Info::default() };
            let own = LeafInfo { server, compression, natsd_s2: true, ..LeafInfo::default() };
            cx.send_info(&own.to_json());
            cx.out.batch(cx.id).set_encoding(encoding);
            return Ok(());
        }
    }
    let is_first = !core::mem::replace(&mut cx.leaf().is_first_info_done, true);
    if is_first {
        handle_first_info(cx, id, &info)?;
    }
    add_discovered_urls(cx, id, &info)?;
    let is_account_info = if is_first { !info.info_on_connect } else { info.server.connect_info };
    if !is_account_info || cx.peer().remote.is_some() {
        return Ok(());
    }
    let account = cx.local_account(id)?;
    let remote = &cx.hub(id)?.remote;
    let (publish, subscribe) = (info.import.into(), info.export.into());
    let mut permissions = Permissions { publish, subscribe, responses: None };
    permissions.publish.deny.extend_from_slice(&remote.deny_imports);
    permissions.subscribe.deny.extend_from_slice(&remote.deny_exports);
    if remote.leader_migrate_delay.is_some() {
        cx.cluster.request_step(cx.out);
    }
    cx.leaf().remote_info.account = info.server.remote_account;
    opening::open(cx, Grant { account, permissions: Some(permissions), ..Grant::default() }, None)
}

fn check_first_info(cx: &LinkContext<'_>, info: &LeafInfo) -> Result<(), LinkError> {
    let LeafInfo { server, leafnode_urls, .. } = info;
    if server.client_id == 0 || leafnode_urls.is_none() {
        let cause = "attempted to connect to wrong port: it is not one for leaf nodes";
        return Err(LinkError::log_only(CloseReason::WrongPort, Level::Error, cause));
    }
    // CONNECT has the credentials, so it must not go out in plain text to a hub that wants TLS.
    if server.tls_required && cx.peer().transport.is_none() {
        let cause = "the hub requires TLS, which needs a server on a runtime";
        return Err(LinkError::log_only(CloseReason::TlsHandshakeFailure, Level::Error, cause));
    }
    Ok(())
}

/// Responds to the first INFO with CONNECT.
fn handle_first_info(
    cx: &mut LinkContext<'_>,
    id: DialId,
    LeafInfo { server, .. }: &LeafInfo,
) -> Result<(), LinkError> {
    let account = cx.local_account(id)?;
    let remote = &cx.hub(id)?.remote;
    let remote_info = RemoteInfo {
        id: server.server_id.clone(),
        name: server.server_name.clone(),
        cluster: server.cluster.clone(),
        is_hub: !remote.hub,
        requests_isolation: remote.isolate,
        protocol: server.proto,
        ..RemoteInfo::default()
    };
    opening::record_remote_info(cx, remote_info, &server.version, server.headers)?;
    let (compression, router) = (cx.leaf().compression.name(), &*cx.router);
    let connect =
        connect(router, &cx.cluster.leaves.hubs[&id], account, &server.nonce, compression);
    cx.send_connect(&connect);
    Ok(())
}

fn connect(
    router: &Router,
    hub: &Hub,
    account: AccountId,
    nonce: &str,
    compression: &str,
) -> Vec<u8> {
    #[derive(Serialize)]
    struct FullConnect {
        #[serde(flatten)]
        login: Connect,
        #[serde(flatten)]
        leaf: LeafConnect,
    }

    let (options, remote) = (router.options(), &hub.remote);
    let mut login = Connect {
        verbose: false,
        pedantic: false,
        echo: false,
        protocol: MSG_TRACE_PROTOCOL.into(),
        headers: options.headers,
        name: router.name().into(),
        version: COMPATIBLE_VERSION.into(),
        ..Connect::default()
    };
    hub.creds.iter().for_each(|creds| creds.add_to_connect(nonce, &mut login));
    // Discovered URLs have no credentials, so fall back to those of the configured URLs.
    let mut urls = hub.link.iter().map(|(_, url)| url).chain(&remote.urls);
    if let Some(url) = urls.find(|url| !url.user.expose().is_empty()) {
        login.user = url.user.expose().into();
        match &url.password {
            Some(password) => login.pass = password.clone(),
            None => login.auth_token = url.user.clone(),
        }
    }
    let leaf = LeafConnect {
        server_id: router.id().into(),
        cluster: cluster_for_leaves(router).into(),
        domain: options.jetstream.domain.clone().unwrap_or_default(),
        jetstream: router.account(account).is_some_and(|it| it.jetstream.is_some()),
        remote_account: remote.account.clone(),
        is_hub: remote.hub,
        isolate: remote.request_isolation,
        deny_pub: remote.deny_imports.clone(),
        compress_mode: compression.into(),
        gateway: String::new(),
    };
    json::to_vec(&FullConnect { login, leaf })
}

/// Adds the URLs in the hub's INFO to the dial target, for reconnects.
fn add_discovered_urls(
    cx: &mut LinkContext<'_>,
    id: DialId,
    info: &LeafInfo,
) -> Result<(), LinkError> {
    let Hub { remote, urls, .. } = cx.hub(id)?;
    let (mut urls, template) = (urls.clone(), urls[0].clone());
    let discovered = match template.is_websocket() {
        true => &info.ws_connect_urls[..],
        false => info.leafnode_urls.as_deref().unwrap_or_default(),
    };
    if remote.ignore_discovered_servers || discovered.is_empty() {
        return Ok(());
    }
    for address in discovered.iter().take(MAX_DISCOVERED) {
        let url = format!("{}://{address}{}", template.scheme, template.path).parse::<ServerUrl>();
        let is_new = |url: &ServerUrl| urls.iter().all(|known| known.address() != url.address());
        urls.extend(url.ok().filter(is_new));
    }
    cx.cluster.dials.targets.entry(id).and_modify(|target| target.urls = urls);
    Ok(())
}

/// Delays the next dial if `error` is one of [`RECONNECT_DELAYS`]. Returns the suffix for the log
/// line, which is empty if there is no delay.
pub(super) fn delay_reconnect(cx: &mut LinkContext<'_>, error: &str) -> String {
    let delay = RECONNECT_DELAYS.into_iter().find(|(part, _)| error.contains(part));
    if let (&Side::Dialled(id), Some((_, delay))) = (&cx.leaf().side, delay)
        && let Ok(hub) = cx.hub(id)
    {
        hub.delay = Some(delay);
        return format!(". Delaying attempt to reconnect for {delay:?}");
    }
    String::new()
}

pub(super) fn handle_close(cx: &mut LinkContext<'_>, id: DialId) {
    let was_open = cx.peer().remote.is_some();
    let default_delay = cx.router.options().leafnodes.reconnect_interval / 2;
    let Ok(hub) = cx.hub(id) else { return };
    hub.link = None;
    match hub.delay.take().or(was_open.then_some(default_delay)) {
        Some(delay) => cx.cluster.dials.reset_backoff(id, delay, cx.now),
        None => cx.cluster.dials.back_off(id, 0, cx.now),
    }
}
