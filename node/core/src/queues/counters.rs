//! What has passed through a node since its process started.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub messages_accepted: u64,
    pub bytes_accepted: u64,
    pub messages_refused: u64,
    /// Sends that repeated an idempotency key.
    pub messages_repeated: u64,
    /// Placed in the inbox.
    pub messages_delivered: u64,
    pub bytes_delivered: u64,
    pub messages_acked: u64,
    pub messages_redelivered: u64,
    pub messages_purged: u64,
    pub messages_resent: u64,
    pub messages_rejected: u64,
    /// Taken back from a consumer that did not acknowledge them in time.
    pub messages_timed_out: u64,
    pub messages_expired: u64,
    /// Frames for a non-member, or with a bad checksum.
    pub ghosts_discarded: u64,
    pub dead_letters_dropped: u64,
    /// Frames that were joined from several bodies, and those of them for several destinations.
    pub frames_gathered: u64,
    pub bundles_built: u64,
    pub bundles_unpacked: u64,
    /// Views that came through the tree, and ends that were no longer needed.
    pub answers_believed: u64,
    pub links_forgotten: u64,
    /// Out of an OUT whose neighbour had left without them.
    pub frames_taken_back: u64,
    /// Found damaged or missing in the store.
    pub records_lost: u64,
}
