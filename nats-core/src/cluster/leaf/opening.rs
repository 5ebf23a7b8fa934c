//! The logic that both sides of a leaf connection share: account binding and loop detection.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;

use super::wire::{LOOP, LeafInfo};
use super::{RemoteInfo, Side, dialling};
use crate::cluster::{LinkContext, LinkError};
use crate::config::Permissions;
use crate::router::{Grant, Identity, Relation, Remote, Router, origin_of};
use crate::types::{AccountId, CloseReason};

/// The subjects of JetStream requests. Another server's JetStream is reached through its domain
/// instead.
const JETSTREAM_API: &[&str] = &["$JS.API.>", "$KV.>", "$OBJ.>"];

/// The subjects on which Go servers, and the clusters of a supercluster, replicate streams. Interest in
/// them would make this server look like a replication peer.
const JETSTREAM_REPLICATION: &[&str] = &["$JSC.>", "$NRG.>"];

/// Validates and stores the remote server's details.
pub(super) fn record_remote_info(
    cx: &mut LinkContext<'_>,
    remote_info: RemoteInfo,
    version: &str,
    headers: bool,
) -> Result<(), LinkError> {
    // The cluster name is sent as one argument in route protocol lines.
    if remote_info.cluster.contains(|c: char| c.is_whitespace() || c.is_control()) {
        let cause = "cluster name cannot contain spaces";
        return Err(LinkError::sent_to_remote(CloseReason::ProtocolViolation, cause));
    }
    let headers = headers && cx.router.options().headers;
    let identity =
        Identity { name: remote_info.name.clone(), version: version.into(), ..Identity::default() };
    let peer = cx.router.peer_mut(cx.id);
    (peer.identity, peer.supports_headers) = (Some(Arc::new(identity)), headers);
    cx.leaf().remote_info = remote_info;
    Ok(())
}

/// Ends the handshake, and sends `account_info` if given. The grant's `publish` permissions limit
/// incoming messages, and its `subscribe` permissions limit outgoing messages.
pub(super) fn open(
    cx: &mut LinkContext<'_>,
    mut grant: Grant,
    account_info: Option<&LeafInfo>,
) -> Result<(), LinkError> {
    let account = grant.account;
    let max = cx.router.account(account).and_then(|it| it.limits.max_leafnodes);
    let state = cx.router.account_state(account);
    if max.is_some_and(|max| state.leaves + state.remote_leaves >= max) {
        let cause = "maximum account active connections exceeded";
        return Err(LinkError::sent_to_remote(CloseReason::MaxAccountConnectionsExceeded, cause));
    }
    if has_reverse_link(cx, account) {
        return Err(loop_error(cx, account));
    }
    deny_jetstream_subjects(cx.router, account, grant.permissions.get_or_insert_default());
    let isolates_all = cx.router.options().leafnodes.isolate;
    let RemoteInfo { id, name, cluster, is_hub, requests_isolation, protocol, .. } =
        &cx.leaf().remote_info;
    let remote = Remote {
        origin: origin_of(cluster).map(Into::into),
        hub: is_hub.then(|| if cluster.is_empty() { id } else { cluster }.as_str().into()),
        isolated: isolates_all || *requests_isolation,
        ..Remote::new(if *is_hub { Relation::Hub } else { Relation::Leaf }, name, *protocol)
    };
    if !cx.cluster.leaves.loop_subjects.contains_key(&account) {
        let loop_subject = cx.router.add_loop_detection_interest(account);
        cx.cluster.leaves.loop_subjects.insert(account, loop_subject);
    }
    account_info.iter().for_each(|info| cx.send_info(&info.to_json()));
    cx.router.bind_link(cx.id, grant);
    cx.open_link(remote);
    cx.events.publish_connect(cx.id, cx.router, cx.out, cx.now);
    Ok(())
}

/// Denies the JetStream subjects on the link, so that only requests that name a domain cross it.
fn deny_jetstream_subjects(router: &Router, account: AccountId, permissions: &mut Permissions) {
    let options = router.options();
    let domain = options.default_js_domain.get(router.account_name(account));
    let mut deny = |subjects: &[&str]| {
        for rules in [&mut permissions.publish, &mut permissions.subscribe] {
            rules.deny.extend(subjects.iter().map(|&subject| subject.into()));
        }
    };
    if router.system_account() == Some(account) {
        deny(JETSTREAM_REPLICATION);
    }
    if domain.is_some_and(String::is_empty) {
        return;
    }
    deny(JETSTREAM_API);
    let own = options.jetstream.domain.as_ref().filter(|_| options.jetstream.enabled);
    permissions.subscribe.deny.extend(own.map(|domain| format!("$JS.{domain}.API.>")));
}

/// Whether a link in the opposite direction already joins the same two accounts. The `$LDS.`
/// subject does not detect that loop between named servers, since interest is never sent back to
/// its origin.
fn has_reverse_link(cx: &LinkContext<'_>, account: AccountId) -> bool {
    let links = &cx.cluster.leaves.links;
    let new = &links[&cx.id];
    cx.router.leaves_of(account).map(|peer| &links[&peer.id]).any(|old| {
        matches!(old.side, Side::Dialled(_)) != matches!(new.side, Side::Dialled(_))
            && (&old.remote_info.id, &old.remote_info.account)
                == (&new.remote_info.id, &new.remote_info.account)
    })
}

pub(super) fn check_interest(cx: &mut LinkContext<'_>, pattern: &[u8]) -> Result<(), LinkError> {
    let peer = cx.peer();
    let (account, count) = (peer.account, peer.subscription_count());
    let loop_subject = cx.cluster.leaves.loop_subjects.get(&account);
    if loop_subject.is_some_and(|(subject, _)| subject == pattern) {
        return Err(loop_error(cx, account));
    }
    // A dialled link has no limit: the hub is trusted, and sends the interest of a whole cluster.
    let is_limited = matches!(cx.leaf().side, Side::Accepted);
    if is_limited && cx.router.max_subscriptions(cx.id).is_some_and(|max| count >= max) {
        let cause = "maximum subscriptions exceeded";
        return Err(LinkError::sent_to_remote(CloseReason::MaxSubscriptionsExceeded, cause));
    }
    Ok(())
}

fn loop_error(cx: &mut LinkContext<'_>, account: AccountId) -> LinkError {
    let delay = dialling::delay_reconnect(cx, LOOP);
    let account = cx.router.account_name(account);
    let cause = format_args!("{LOOP} for leafnode account={account:?}{delay}");
    LinkError::sent_to_remote(CloseReason::ProtocolViolation, cause)
}

/// Removes an account's `$LDS.` subject when its last link closes. A hub that has not yet noticed
/// the close still has interest in the old subject, which must not look like a loop after a
/// reconnect.
pub(super) fn remove_unused_loop_subject(cx: &mut LinkContext<'_>) {
    let account = cx.peer().account;
    if cx.router.leaves_of(account).all(|peer| peer.id == cx.id)
        && let Some((_, key)) = cx.cluster.leaves.loop_subjects.remove(&account)
    {
        cx.router.remove_loop_detection_interest(key);
    }
}
