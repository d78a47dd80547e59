//! Switches that each take one safeguard out of the rules, to show that the tests notice.
//!
//! They exist only under the `flaws` feature, which only tests enable. Without it [`is_on`] is
//! constantly false, and the compiler removes the flawed branches.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// No token is ever started.
    NoToken,
    /// The paper's Choice: a colour need only differ from those of the adjacent buffers.
    AdjacentColours,
    /// A frame that moves on early leaves nothing in its place.
    NoHusk,
    /// A search may rest where the end of its path belongs.
    NoEndCheck,
    NoNonce,
    NoSeal,
    NoOfferId,
    NoGiveUp,
    /// A confirmed path dissolves when one of its links goes down, as a search does.
    EscortLeavesDownLink,
    /// An escorted frame passes the frames that are parked for its destination.
    EscortPassesParking,
    /// An escort takes the oldest parked frame along, whichever way it is going.
    EscortAlwaysExchanges,
    /// A forwarded frame passes the frames that are parked for its destination.
    ForwardPassesParking,
    /// A frame that turns back waits for the frames that are parked for its destination.
    TurnBackWaitsForParking,
    /// A restarted node takes an unknown view for an empty one.
    UnknownViewIsEmpty,
    /// For drivers: data from a retired connection is believed.
    LateDataBelieved,
    /// For drivers: a snapshot leaves before the state that it shows is stored.
    RevealBeforeCommit,
    /// For drivers: a sender is answered before its messages are stored.
    AnswerBeforeCommit,
    /// For drivers: a message is offered before its delivery is stored.
    OfferBeforeCommit,
    /// For drivers: what a start finds on disk is shown before anything has been synced.
    StartIsTrusted,
    /// For drivers: a commit that may have landed is reported as a refusal.
    DoubtIsRefusal,
    /// For drivers: records that are on disk only are never fetched.
    NoReadAhead,
    /// For drivers: no snapshot leaves while the disk is busy.
    HeartbeatWaitsForDisk,
    /// For drivers: a node that cannot store its steps does not tell its neighbours.
    StallIsSilent,
    /// For drivers: a frame larger than the present limits counts as a fault's.
    LimitsApplyToWhatExists,
    /// For drivers: an idempotency key matches at any destination and channel.
    KeysIgnoreScope,
    /// For drivers: a sender to this node is woken only if the inbox was seen to be full.
    RoomGoesUnnoticed,
    /// For drivers: the last sender to find no room is the first to get some.
    NewestSenderFirst,
    /// For drivers: a child is told its ancestors only when they change.
    LineageIsSentOnce,
    /// For drivers: `give_up` may fire as often as it is enabled.
    GiveUpIsUnpaced,
    /// For drivers: an escort does not exchange while parking is over its limit.
    EscortPassesFullParking,
    /// For drivers: a frame waits for parked frames that came by other links too.
    ParkingHoldsEveryIn,
    /// For drivers: a body joins others although it is not made of intact batches.
    GarbageIsJoined,
    /// For drivers: a bundle waits in its IN until parking has room for it.
    BundleCanBeRefused,
    /// For drivers: bundles are built although the neighbour has said that it has no room.
    BundleNeedsNoRoom,
    /// For drivers: a bundle is shown to a neighbour that cannot unpack it.
    BundleMeetsOldNode,
    /// For drivers: a backlog is announced towards its destination too, and to every link.
    PushBackGoesBothWays,
    /// For drivers: the end of a stop is not announced.
    StopEndsInSilence,
    /// For drivers: a relay parks all that it is sent, and never pushes back.
    NoPushBack,
    /// For drivers: a frame that cannot be parked is forwarded in spite of a backlog.
    ForwardIgnoresPushBack,
    /// For drivers: a frame waits in its IN, however slow its link is.
    NoSteppingAside,
    /// For drivers: one full channel makes its whole node full.
    ChannelsShareFate,
    /// For drivers: urgent messages wait in line.
    UrgentWaits,
    /// For drivers: a transfer goes on from the pieces of whichever frame was cut.
    PiecesIgnoreColour,
    /// A node takes a neighbour's path although it is on it.
    PathMayHoldSelf,
    /// Every link that has a connection is in the tree.
    NoStandingBy,
    /// An end that holds only a husk counts as blank.
    HuskIsBlank,
    /// Any answer is believed.
    AnswerNeedsNoNonce,
    /// Believing an answer leaves its nonce outstanding.
    NonceIsNotSpent,
    /// So does a connection.
    ConnectionKeepsNonce,
    /// A dial goes on although an answer has been believed since it began.
    AnswerSparesDial,
    /// A frame for a removed name is a ghost.
    RemovedIsStranger,
    /// For drivers: the frame in the OUT of a link that is given up goes another way.
    FrameIsWithdrawn,
    /// For drivers: an end without a connection never asks.
    NoReads,
    /// For drivers: a blank end does not ask in return.
    NoAskingInReturn,
    /// For drivers: an end with a connection asks and believes too.
    ConnectedEndReads,
    /// For drivers: an ask or an answer passes a link only if its OUT is free and unmarked.
    ReadsNeedBuffers,
    /// For drivers: a blank end is kept for ever.
    NoForgetting,
    /// For drivers: a body travels without its destination's entry.
    BodyWithoutEntry,
    /// For drivers: entries that come from neighbours are not stored.
    EntriesAreNotStored,
    /// For drivers: rosters are never compared.
    NoRosterDigest,
    /// For drivers: a node whose counter has been passed may link.
    PassedCounterLinks,
    /// For drivers: a counter that jumps over a removal counts as no removal.
    JumpIsNoRemoval,
    /// For drivers: a link to a pinned node outlasts a change of the roster.
    PinnedLinkStays,
    /// For drivers: the frame in an OUT that faces a removed node goes another way.
    DoubtIsResent,
    /// For drivers: a frame in EXT is taken for a ghost although a removal broke its escort.
    EvictionIsNeverInDoubt,
    /// For drivers: a node leaves without asking who holds messages for it.
    NoWaves,
    /// For drivers: one wave is enough.
    OneWave,
    /// For drivers: a node leaves although its links are not blank.
    LeavesWithFrames,
    /// For drivers: messages for a node that is leaving are still accepted.
    LeaverIsSentTo,
    /// For drivers: a producer's record is not stored.
    ProducersAreNotStored,
    /// For drivers: a producer's sequence stays advanced when its commit fails.
    SequenceOutlivesFailure,
    /// For drivers: a message is taken although an earlier one of its producer was not.
    GapIsTaken,
    /// For drivers: nothing in the inbox expires.
    ExpiredIsOffered,
    /// For drivers: a confirmation that finds no room is not sent.
    ConfirmationNeedsRoom,
    /// For drivers: confirmations keep to the outbox's limit.
    NoOverdraft,
    /// For drivers: a message stays with its consumer for ever.
    NoAckTimeout,
    /// For drivers: a message is offered however often it has been.
    NoDeliveryLimit,
}

#[cfg(feature = "flaws")]
thread_local! {
    static CURRENT: std::cell::Cell<Option<Flaw>> = const { std::cell::Cell::new(None) };
}

/// Runs `body` with `flaw` switched on for this thread.
#[cfg(feature = "flaws")]
pub fn with<T>(flaw: Flaw, body: impl FnOnce() -> T) -> T {
    let before = CURRENT.replace(Some(flaw));
    let result = body();
    CURRENT.set(before);
    result
}

#[cfg(feature = "flaws")]
#[inline]
pub fn is_on(flaw: Flaw) -> bool {
    CURRENT.get() == Some(flaw)
}

#[cfg(not(feature = "flaws"))]
#[inline]
pub fn is_on(_: Flaw) -> bool {
    false
}
