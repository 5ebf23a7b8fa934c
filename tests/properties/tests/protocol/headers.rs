//! Header blocks read back as they were written.

use nats_core::protocol::{HeaderBlock, Headers};
use nats_core::testing::strategy::headers;
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

/// Short text, often with the characters that delimit a block's lines and fields.
fn text() -> impl Strategy<Value = String> {
    let piece = prop_oneof![
        6 => select(&["a", "A", "404"]),
        1 => select(&["\r", "\n", "\r\n", ":", " ", "\t", "\x0c", "\0", "é"]),
    ];
    vec(piece, 0..4).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_block_holds_exactly_the_status_and_fields_that_the_writer_accepted(
        code in 0..1200u16,
        description in text(),
        mut fields in vec((text(), text()), 0..8),
    ) {
        let (mut block, status) = match HeaderBlock::with_status(code, &description) {
            Ok(block) => (block, (Some(code), description.as_bytes())),
            Err(_) => (HeaderBlock::new(), (None, &b""[..])),
        };
        fields.retain(|(name, value)| block.append(name, value).is_ok());

        let read = Headers::parse(block.as_bytes())?;
        prop_assert_eq!((read.status(), read.description()), status);
        let written = fields.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        prop_assert!(read.iter().eq(written), "{read:?}");
        for (name, _) in &fields {
            let values = fields.iter().filter(|it| it.0 == *name).map(|it| it.1.as_bytes());
            prop_assert_eq!(read.get(name), values.clone().next());
            prop_assert!(read.get_all(name).eq(values), "{read:?}");
        }
    }

    #[test]
    fn a_block_that_is_read_and_written_again_has_the_same_bytes(block in headers()) {
        let read = Headers::parse(block.as_bytes())?;
        let mut copy = match read.status() {
            Some(code) => HeaderBlock::with_status(code, str::from_utf8(read.description())?)?,
            None => HeaderBlock::new(),
        };
        for (name, value) in read.iter() {
            copy.append(str::from_utf8(name)?, value)?;
        }
        prop_assert_eq!(copy, block);
    }

    #[test]
    fn a_block_that_is_cut_short_or_continued_is_refused(block in headers(), more in text()) {
        let bytes = block.as_bytes();
        for len in 1..bytes.len() {
            prop_assert!(Headers::parse(&bytes[..len]).is_err(), "cut at {len}");
        }
        let continued = [bytes, more.as_bytes()].concat();
        prop_assert_eq!(Headers::parse(&continued).is_ok(), more.is_empty());
    }
}
