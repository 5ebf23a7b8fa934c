//! The timing of PINGs and of closing stale connections.

use std::time::Duration;

use nats_runtime_common::CloseReason;
use natsd_sim::{Client, Frame, Options, Sim, each_seed};

use crate::{HOUR, MINUTE, close_reasons};

/// Records the frames of one hour, each with its time to the nearest minute. Sends `reply` after
/// each frame.
async fn record_frames(sim: Sim, mut client: Client, reply: &str) -> Vec<(u64, Frame)> {
    let (started, mut frames) = (sim.elapsed(), Vec::new());
    let recording = async {
        while let Some(frame) = client.frame().await {
            frames.push(((sim.elapsed() - started + MINUTE / 2).as_secs() / 60, frame));
            client.send(reply).await;
        }
    };
    sim.within(HOUR + MINUTE, recording).await;
    frames
}

#[test]
fn only_an_idle_client_that_sends_no_pong_is_closed_as_stale() {
    each_seed(|sim: Sim| async move {
        let server = sim.node().serve(Options::default());
        let connect = async || Client::connect(&sim.node(), server.address()).await;
        let silent = sim.spawn(record_frames(sim.clone(), connect().await, ""));
        let responsive = sim.spawn(record_frames(sim.clone(), connect().await, "PONG\r\n"));

        let mut publisher = connect().await;
        for _ in 0..30 {
            let frame = sim.within(2 * MINUTE - Duration::from_secs(2), publisher.frame()).await;
            assert_eq!(frame, None, "an active client is not pinged");
            publisher.publish("void", b"").await;
        }
        assert_eq!(close_reasons(&server), [CloseReason::StaleConnection]);

        let stale = Frame::Error("Stale Connection".into());
        assert_eq!(silent.await, [(2, Frame::Ping), (4, Frame::Ping), (6, stale)]);
        let every_two_minutes: Vec<_> = (1..=30).map(|nth| (2 * nth, Frame::Ping)).collect();
        assert_eq!(responsive.await, every_two_minutes);
    });
}

#[test]
fn a_client_outlives_a_short_partition_but_not_a_long_one() {
    each_seed(|sim: Sim| async move {
        let nodes = [sim.node(), sim.node()];
        let server = nodes[0].serve(Options::default());
        let client = Client::connect(&nodes[1], server.address()).await;
        let _answering = sim.spawn(record_frames(sim.clone(), client, "PONG\r\n"));

        for (minutes, reasons) in [(5, &[][..]), (7, &[CloseReason::StaleConnection])] {
            sim.partition(&nodes[..1], &nodes[1..]);
            sim.sleep(minutes * MINUTE).await;
            assert_eq!(close_reasons(&server), reasons);
            sim.heal();
            sim.sleep(MINUTE).await;
        }
        assert_eq!(nodes[0].open_sockets(), 0);
    });
}
