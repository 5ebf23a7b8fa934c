//! Helpers for the TLS and WebSocket tests.

use std::future::poll_fn;

use futures_lite::future::{block_on, zip};

use super::peekable::write_all;
use crate::runtime::Socket;

/// Compressible bytes in which any loss or reordering is detectable.
pub(super) fn text(seed: usize, len: usize) -> Vec<u8> {
    (seed..).flat_map(|number| format!("{number} ").into_bytes()).take(len).collect()
}

/// Sends more than the underlying socket buffers, in each direction, and reads it with varying
/// buffer sizes.
pub(super) fn assert_transfers_bytes(one: &dyn Socket, other: &dyn Socket) {
    let sent = text(0, 1 << 20);
    for (writer, reader) in [(one, other), (other, one)] {
        let read = async {
            let mut received = Vec::new();
            for size in [1, 512, 4096, 16_385, 100_000].into_iter().cycle() {
                let mut buffer = vec![0; size];
                let len = poll_fn(|cx| reader.poll_read(cx, &mut buffer)).await.unwrap();
                received.extend_from_slice(&buffer[..len]);
                if len == 0 || received.len() >= sent.len() {
                    break;
                }
            }
            received
        };
        let (written, received) = block_on(zip(write_all(writer, &sent), read));
        written.unwrap();
        assert!(received == sent);
    }
    one.shutdown_write();
    assert_eq!(block_on(poll_fn(|cx| other.poll_read(cx, &mut [0; 512]))).unwrap(), 0);
}
