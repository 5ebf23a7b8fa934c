//! The stores of a cluster still open.
//!
//! The folders in `fixtures/store-3` were left by three members that were killed. Never regenerate
//! them: they represent the stores that users have. Stream `S` has had a checkpoint and an erase, and
//! the followers have its last entry without knowing that it is committed. Stream `GROWN` was scaled
//! up, and `SHRUNK` down. The reserves and the unused parts of the logs have been cut off.

use natsd_e2e::saved_store::{fixture, with_store};
use natsd_e2e::{ExtraConfig, JetStreamCluster, Target};

use crate::support::{payloads, take_next};

#[test]
fn each_replica_in_format_3_has_its_messages_consumer_and_ids() {
    let mut cluster = JetStreamCluster::plan(Target::Tokio, 3);
    for member in 0..3 {
        let store = fixture(&format!("store-3/n{member}"));
        cluster.add_from(with_store(Target::Tokio.launch(), &store), &ExtraConfig::default());
    }
    cluster.wait_until_ready();
    let mut client = cluster.client(0);
    for stream in ["S", "GROWN", "SHRUNK"] {
        for member in (0..3).filter(|_| stream != "SHRUNK") {
            cluster.move_leader(stream, member);
            assert_eq!(payloads(&mut client, stream), ["taken", "next", "last"], "{stream}");
        }
        assert_eq!(client.request(stream, &[("Nats-Msg-Id", "erased")], "").json()["seq"], 3);
        assert_eq!(take_next(&mut client, stream), "next", "{stream}");
        assert_eq!(client.store(stream, "new"), 5, "{stream}");
    }
    assert!((0..3).all(|member| !cluster[member].log().contains("damaged")));
}
