//! Normalizes the encodings, byte-order marks and line endings that editors and shells write.

use alloc::string::String;
use alloc::vec::Vec;

/// Decodes a file in UTF-8 or UTF-16 to text with `\n` line ends and no byte-order mark.
///
/// Undecodable bytes become U+FFFD, which the parser accepts only in comments.
pub(super) fn decode(bytes: &[u8]) -> String {
    let text = match utf16_order(bytes) {
        Some(unit) => {
            let (pairs, odd) = bytes.as_chunks();
            let mut units: Vec<u16> = pairs.iter().copied().map(unit).collect();
            units.extend(odd.first().map(|_| 0xfffd));
            String::from_utf16_lossy(&units).into()
        }
        None => String::from_utf8_lossy(bytes),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Detects UTF-16 by its byte-order mark, or else by the zero byte of its first character, which is
/// ASCII.
fn utf16_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}
