//! What may cross a gateway link.

use super::GatewayInfo;
use crate::cluster::LinkContext;

/// Sets what the link to `remote` may carry. Called for both directions: before the link opens, and
/// again whenever the options or either end's INFO change. The `gateway` block has no permissions.
pub(super) fn apply(cx: &mut LinkContext<'_>, remote: &GatewayInfo) {
    let has_headers = cx.router.options().headers && remote.server.headers;
    cx.router.peer_mut(cx.id).supports_headers = has_headers;
    cx.router.set_link_permissions(cx.id, None, cx.out);
}
