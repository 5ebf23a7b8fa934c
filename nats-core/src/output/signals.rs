//! The one way to wake a connection or an internal client that has no new input.

bitflags::bitflags! {
    /// Changes in the server that the owner of a queue has yet to act on.
    ///
    /// Signals take the same path as frames: from an [`Outbox`](super::Outbox) to the
    /// [`Outbound`](super::Outbound) queue of their recipient. A signal that is raised again before
    /// the owner takes it is delivered once.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Signals: u8 {
        /// For a connection: the options were reloaded.
        const RELOADED = 1 << 0;
        /// For a connection: the server's INFO has changed.
        const INFO_CHANGED = 1 << 1;
        /// For a connection: its login was checked again, or expires at another time.
        const LOGIN_CHANGED = 1 << 2;
        /// For an internal client: the system's clock was set, which moves deadlines that are dates.
        const DATE_CHANGED = 1 << 3;
        /// For an internal client: a command for it was queued.
        const COMMAND = 1 << 4;
        /// For the cluster's internal client: a link or the dial schedule has changed.
        const LINKS_CHANGED = 1 << 5;
        /// For a connection: it has missed its write deadline, and was given another.
        const WRITE_RETRIED = 1 << 6;
    }
}
