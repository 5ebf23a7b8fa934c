//! Operator actions on servers under load: reloads, restarts and monitoring requests.

use super::{Deployment, Round};
use crate::api::{PASSWORD, log_in};

/// Each reload replaces an account and its user.
pub(super) fn reloads(deployment: &Deployment) -> Round<'_> {
    let mut temporary_client = None;
    Box::new(move |rng| {
        let name = format!("guest{:x}", rng.u64(..));
        let users = format!("users: [{{ user: {name}, password: {PASSWORD} }}]");
        let accounts = format!("accounts {{ {name} {{ {users} }}");
        deployment.hub.process().reload(deployment.hub_config.replace("accounts {", &accounts));
        if let Some(mut previous) = temporary_client.replace(log_in(deployment.hub.address, &name))
        {
            previous.expect_closed();
        }
    })
}

/// Kills and restarts a peer and a leaf that have subscribers. Both must reconnect to the hub.
pub(super) fn restarts(deployment: &Deployment) -> Round<'_> {
    let mut subscribers = Vec::new();
    Box::new(move |_| {
        let nodes = [&deployment.restarted_peer, &deployment.restarted_leaf];
        nodes.iter().for_each(|node| node.kill_and_restart());
        subscribers.clear();
        for node in nodes {
            let mut subscriber = deployment.subscriber(node, node.name);
            subscriber.send("SUB steady.* 2\r\n");
            subscribers.push(subscriber);
        }
    })
}

/// Requests monitoring pages over HTTP, and sometimes CONNZ through the system account.
pub(super) fn monitoring(deployment: &Deployment) -> Round<'_> {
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
    let mut admin = log_in(deployment.hub.address, "admin");
    let id = deployment.hub.process().get("/varz").json()["server_id"].clone();
    let connz = format!("$SYS.REQ.SERVER.{}.CONNZ", id.as_str().expect("an id"));
    Box::new(move |rng| {
        let node =
            [&deployment.hub, &deployment.hub, &deployment.peer, &deployment.leaf][rng.usize(..4)];
        let path = PAGES[rng.usize(..PAGES.len())];
        assert_eq!(node.process().get(path).status, 200, "{path} on the {}", node.name);
        if rng.u8(..10) == 0 {
            assert_eq!(admin.request(&connz, "").json()["data"]["server_id"], id);
        }
    })
}
