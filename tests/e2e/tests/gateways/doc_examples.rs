//! Runs the supercluster example in `docs/clustering.md`.

use natsd_e2e::{Process, Target, eventually, free_port, sync_servers};

/// Runs the documented configurations, with only their ports replaced by free ones.
#[test]
fn documented_three_cluster_example_forms_supercluster() {
    let doc = include_str!("../../../../docs/clustering.md");
    let ports: Vec<_> = [4222, 7222, 8222].into_iter().flat_map(|first| first..first + 3).collect();
    let ports: Vec<_> = ports.iter().map(|it| (format!(":{it}\""), free_port())).collect();
    let [east, west, north]: [Process; 3] = ["east", "west", "north"].map(|name| {
        let (_, after) = doc.split_once(&format!("`{name}.conf`:")).unwrap();
        let mut text = after.split("```").nth(1).unwrap().to_owned();
        for (documented, free) in &ports {
            text = text.replace(documented, &format!(":{free}\""));
        }
        Target::Tokio.config(text).without_default_address().start()
    });
    eventually("west has links to both other clusters", || {
        let outbound = &west.get("/gatewayz").json()["outbound_gateways"];
        outbound["east"]["configured"] == true && outbound["north"]["configured"] == false
    });
    sync_servers(&[&east, &west, &north], None);
}
