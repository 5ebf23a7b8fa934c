//! What operators do to servers that are at work.

use super::{Round, Site};
use crate::api::{PASSWORD, log_in};

/// Each reload replaces an account and its user.
pub(super) fn reloads(site: &Site) -> Round<'_> {
    let mut guest = None;
    Box::new(move |rng| {
        let name = format!("guest{:x}", rng.u64(..));
        let users = format!("users: [{{ user: {name}, password: {PASSWORD} }}]");
        let accounts = format!("accounts {{ {name} {{ {users} }}");
        site.hub.process().reload(site.hub_config.replace("accounts {", &accounts));
        if let Some(mut former) = guest.replace(log_in(site.hub.address, &name)) {
            former.expect_closed();
        }
    })
}

/// A peer and a leaf are killed with subscribers on them, and must be joined again.
pub(super) fn restarts(site: &Site) -> Round<'_> {
    let mut subscribers = Vec::new();
    Box::new(move |_| {
        let nodes = [&site.frail_peer, &site.frail_leaf];
        nodes.iter().for_each(|node| node.kill_and_restart());
        subscribers.clear();
        for node in nodes {
            let mut subscriber = site.subscriber(node, node.name);
            subscriber.send("SUB steady.* 2\r\n");
            subscribers.push(subscriber);
        }
    })
}

/// Monitoring pages, and now and then the same over the system account.
pub(super) fn polls(site: &Site) -> Round<'_> {
    const PAGES: &[&str] = &[
        "/",
        "/healthz",
        "/metrics",
        "/varz",
        "/connz?subs=detail&auth=true",
        "/connz?state=closed",
        "/subsz?subs=true",
        "/routez?subs=true",
        "/leafz?subs=true",
        "/accountz?acc=APP",
        "/accstatz",
        "/jsz?consumers=true&config=true",
    ];
    let mut admin = log_in(site.hub.address, "admin");
    let id = site.hub.process().get("/varz").json()["server_id"].clone();
    let connz = format!("$SYS.REQ.SERVER.{}.CONNZ", id.as_str().expect("an id"));
    Box::new(move |rng| {
        let node = [&site.hub, &site.hub, &site.peer, &site.leaf][rng.usize(..4)];
        let path = PAGES[rng.usize(..PAGES.len())];
        assert_eq!(node.process().get(path).status, 200, "{path} on the {}", node.name);
        if rng.u8(..10) == 0 {
            assert_eq!(admin.request(&connz, "").json()["data"]["server_id"], id);
        }
    })
}
