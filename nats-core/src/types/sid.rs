use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Deref;

const INLINE: usize = 14;

/// A client's subscription id, in 16 bytes. Most are short, since client libraries count up from 1.
#[derive(Debug)]
pub(crate) enum Sid {
    Short {
        len: u8,
        bytes: [u8; INLINE],
    },
    /// Boxed twice for a thin pointer.
    Long(Box<Box<[u8]>>),
}

impl Sid {
    pub(crate) fn new(sid: &[u8]) -> Self {
        let mut bytes = [0; INLINE];
        match bytes.get_mut(..sid.len()) {
            Some(start) => start.copy_from_slice(sid),
            None => return Self::Long(Box::new(sid.into())),
        }
        Self::Short { len: sid.len() as u8, bytes }
    }

    /// Appends the sid. A fixed-size copy compiles to two moves, and a variable-size copy to a
    /// call.
    #[inline(always)]
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Short { len, bytes } => {
                let end = out.len() + usize::from(*len);
                out.extend_from_slice(bytes);
                out.truncate(end);
            }
            Self::Long(bytes) => out.extend_from_slice(bytes),
        }
    }
}

impl Deref for Sid {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short { len, bytes } => &bytes[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }
}
