//! Each member encrypts its store with a key of its own.

use natsd_e2e::{ExtraConfig, JetStreamCluster, Target, files_contain};
use serde_json::json;

use crate::support::payloads;

#[test]
fn members_with_different_keys_replicate_and_change_their_keys_in_turn() {
    let before = ["key: a", "key: b, cipher: aes", ""].map(ExtraConfig::jetstream);
    let after = ["key: x, prev_key: a", "key: b", "key: z"].map(ExtraConfig::jetstream);
    let mut cluster = JetStreamCluster::start_with(Target::Tokio, 3, |at| before[at].clone());
    cluster.create_stream("S", json!({"description": "secret"}));
    for (member, settings) in after.iter().enumerate() {
        cluster.client(member).store("s.secret", "secret");
        cluster.wait_until_current("S");
        cluster.kill(member);
        let store = cluster.store_dir(member).join("jetstream");
        assert_eq!(files_contain(&store, &["secret"]), before[member].jetstream.is_empty());
        cluster[member].write_config(cluster.config(member, settings));
        cluster.restart(member);
        cluster[member].wait_for_log("converted");
        cluster.wait_until_ready();
        cluster.wait_until_current("S");
    }
    cluster.move_leader("S", 2);
    assert_eq!(payloads(&mut cluster.client(2), "S"), ["secret"; 3]);
    for member in 0..3 {
        cluster.kill(member);
        assert!(!files_contain(&cluster.store_dir(member).join("jetstream"), &["secret"]));
    }
}
