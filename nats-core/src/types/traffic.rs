use core::ops::AddAssign;

/// A count of messages and of their bytes, headers included.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// The number of messages.
    pub messages: u64,
    /// The total size of the messages.
    pub bytes: u64,
}

impl Traffic {
    #[inline(always)]
    pub(crate) fn add_message(&mut self, size: usize) {
        *self += Self { messages: 1, bytes: size as u64 };
    }
}

impl AddAssign for Traffic {
    #[inline(always)]
    fn add_assign(&mut self, more: Self) {
        self.messages += more.messages;
        self.bytes += more.bytes;
    }
}
