//! The dashboard on the monitoring port.

use std::process::Command;

use natsd_e2e::Target;

use crate::start;

#[test]
fn dashboard_has_same_origin_csp_and_working_links() {
    let server = start(Target::Tokio, "");
    let page = server.get("/");
    assert!(page.head.contains("Content-Security-Policy: default-src 'self';"), "{page:?}");
    let links: Vec<_> = page.body.split(" href=\"").skip(1).collect();
    assert!(links.len() > 10);
    for link in links {
        let link = link.split('"').next().unwrap().trim_start_matches("./");
        assert_eq!(server.get(&format!("/{link}")).status, 200, "{link}");
    }
    assert_eq!(server.get("/dashboard/../mod.rs").status, 404);
}

/// With `SCREENSHOT` set to a path, the script also saves a picture of the page there.
#[test]
#[ignore = "needs Node and Chromium"]
fn browser_shows_live_traffic_and_escapes_names() {
    let config = "server_name: eu-west-1, max_pending: 8MB, write_deadline: '5m'
                  http_base_path: /nats, http_user: ann, http_password: pw";
    let server = start(Target::Tokio, config);
    let status = Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../client-scripts/dashboard.js"))
        .arg(format!("http://ann:pw@{}/nats", server.monitor_address()))
        .arg(server.address().port().to_string())
        .status();
    assert!(status.expect("node is installed").success());
}
