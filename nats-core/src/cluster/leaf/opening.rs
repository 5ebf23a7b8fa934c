//! The logic that both sides of a leaf connection share: account binding and loop detection.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;

use super::wire::{LOOP, LeafInfo};
use super::{Counterpart, Side, dialling};
use crate::cluster::{Call, Dismissal, Verdict};
use crate::config::Permissions;
use crate::router::{Grant, Identity, Relation, Remote, Router, origin_of};
use crate::types::{AccountId, CloseReason};

/// The subjects of JetStream requests. Another server's JetStream is reached through its domain
/// instead.
const JETSTREAM_API: &[&str] = &["$JS.API.>", "$KV.>", "$OBJ.>"];

/// The subjects on which Go servers replicate streams. Interest in them would make this server look
/// like a replication peer.
const JETSTREAM_REPLICATION: &[&str] = &["$JSC.>", "$NRG.>"];

/// Validates and stores the remote server's details.
pub(super) fn meet(
    call: &mut Call<'_>,
    other: Counterpart,
    version: &str,
    headers: bool,
) -> Verdict {
    // The cluster name is sent as one argument in route protocol lines.
    if other.cluster.contains(|c: char| c.is_whitespace() || c.is_control()) {
        let cause = "cluster name cannot contain spaces";
        return Err(Dismissal::told(CloseReason::ProtocolViolation, cause));
    }
    let headers = headers && call.router.options().headers;
    let identity =
        Identity { name: other.name.clone(), version: version.into(), ..Identity::default() };
    let peer = call.router.peer_mut(call.id);
    (peer.identity, peer.supports_headers) = (Some(Arc::new(identity)), headers);
    call.leaf().other = other;
    Ok(())
}

/// Ends the handshake, and sends `account_info` if given. The grant's `publish` permissions limit
/// incoming messages, and its `subscribe` permissions limit outgoing messages.
pub(super) fn open(call: &mut Call<'_>, mut grant: Grant, answer: Option<&LeafInfo>) -> Verdict {
    let account = grant.account;
    let most = call.router.account(account).and_then(|it| it.limits.max_leafnodes);
    if most.is_some_and(|most| call.router.account_state(account).leaves >= most) {
        let cause = "maximum account active connections exceeded";
        return Err(Dismissal::told(CloseReason::MaxAccountConnectionsExceeded, cause));
    }
    if is_dialled_back(call, account) {
        return Err(end_loop(call, account));
    }
    fence_jetstream(call.router, account, grant.permissions.get_or_insert_default());
    let isolates_all = call.router.options().leafnodes.isolate;
    let Counterpart { id, cluster, is_hub, wants_isolation, .. } = &call.leaf().other;
    let remote = Remote {
        origin: origin_of(cluster).map(Into::into),
        hub: is_hub.then(|| if cluster.is_empty() { id } else { cluster }.as_str().into()),
        isolated: isolates_all || *wants_isolation,
        ..Remote::new(if *is_hub { Relation::Hub } else { Relation::Leaf })
    };
    if !call.cluster.leaves.beacons.contains_key(&account) {
        let beacon = call.router.add_loop_detection_interest(account);
        call.cluster.leaves.beacons.insert(account, beacon);
    }
    answer.iter().for_each(|info| call.send_info(&info.to_json()));
    call.router.bind_link(call.id, grant);
    call.open_link(remote);
    call.events.publish_connect(call.id, call.router, call.out, call.now);
    Ok(())
}

/// Denies the JetStream subjects on the link, so that only requests that name a domain cross it.
fn fence_jetstream(router: &Router, account: AccountId, permissions: &mut Permissions) {
    let options = router.options();
    let domain = options.default_js_domain.get(router.account_name(account));
    if domain.is_some_and(String::is_empty) {
        return;
    }
    let is_system = router.system_account() == Some(account);
    let fenced = JETSTREAM_API.iter().chain(JETSTREAM_REPLICATION.iter().filter(|_| is_system));
    for rules in [&mut permissions.publish, &mut permissions.subscribe] {
        rules.deny.extend(fenced.clone().map(|&subject| subject.into()));
    }
    let own = options.jetstream.domain.as_ref().filter(|_| options.jetstream.enabled);
    permissions.subscribe.deny.extend(own.map(|domain| format!("$JS.{domain}.API.>")));
}

/// Whether a link in the opposite direction already joins the same two accounts. The `$LDS.`
/// subject does not detect that loop between named servers, since interest is never sent back to
/// its origin.
fn is_dialled_back(call: &Call<'_>, account: AccountId) -> bool {
    let links = &call.cluster.leaves.links;
    let new = &links[&call.id];
    call.router.leaves_of(account).map(|peer| &links[&peer.id]).any(|old| {
        matches!(old.side, Side::Dialled(_)) != matches!(new.side, Side::Dialled(_))
            && (&old.other.id, &old.other.account) == (&new.other.id, &new.other.account)
    })
}

pub(super) fn check_interest(call: &mut Call<'_>, pattern: &[u8]) -> Verdict {
    let peer = call.peer();
    let (account, held) = (peer.account, peer.subscription_count());
    let beacon = call.cluster.leaves.beacons.get(&account);
    if beacon.is_some_and(|(subject, _)| subject == pattern) {
        return Err(end_loop(call, account));
    }
    // A dialled link has no limit: the hub is trusted, and sends the interest of a whole cluster.
    let is_limited = matches!(call.leaf().side, Side::Accepted);
    if is_limited && call.router.max_subscriptions(call.id).is_some_and(|most| held >= most) {
        let cause = "maximum subscriptions exceeded";
        return Err(Dismissal::told(CloseReason::MaxSubscriptionsExceeded, cause));
    }
    Ok(())
}

fn end_loop(call: &mut Call<'_>, account: AccountId) -> Dismissal {
    let delay = dialling::delay_after(call, LOOP);
    let account = call.router.account_name(account);
    let cause = format_args!("{LOOP} for leafnode account={account:?}{delay}");
    Dismissal::told(CloseReason::ProtocolViolation, cause)
}

/// Removes an account's `$LDS.` subject when its last link closes. A hub that has not yet noticed
/// the close still has interest in the old subject, which must not look like a loop after a
/// reconnect.
pub(super) fn retire_beacon(call: &mut Call<'_>) {
    let account = call.peer().account;
    if call.router.leaves_of(account).all(|peer| peer.id == call.id)
        && let Some((_, key)) = call.cluster.leaves.beacons.remove(&account)
    {
        call.router.remove_loop_detection_interest(key);
    }
}
