//! What a run may go through. A check that never meets its case proves nothing, so they are counted.

macro_rules! cases {
    ($($case:ident $name:literal $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Case {
            $(#[doc = $meaning] $case,)*
        }

        impl Case {
            /// In the order of `case as usize`.
            pub const ALL: &[Case] = &[$(Case::$case),*];

            pub fn name(self) -> &'static str {
                match self { $(Case::$case => $name,)* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Case::$case => $meaning,)* }
            }
        }
    };
}

cases! {
    SentToSelf "sent_to_self" "messages sent to their own node",
    Wait "waits" "sends that waited for room",
    Refused "refused" "messages refused",
    InDoubt "in_doubt" "messages left in doubt",
    Repeat "repeats" "retries known by their key",
    Redelivered "redelivered" "messages offered again",
    FailedCommit "failed_commits" "commits that failed",
    Fetch "fetches" "reads of records that were on disk only",
    Stall "stalls" "snapshots that announced a stalled store",
    PowerCut "power_cuts" "crashes that lost what was not synced",
    OtherLimits "other_limits" "restarts with other limits",
    PacedGiveUp "paced_give_ups" "heartbeats that let give_up fire again",
    ReasonChecked "reasons_checked" "reasons for waiting that were held against the truth",
    Gathered "gathered" "frames joined from several bodies",
    Bundle "bundles" "frames for several destinations",
    BundlePastBound "bundles_past_bound" "bundles accepted while parking was full",
    Backlog "backlogs" "snapshots that pushed back for a backlog",
    FullChannel "full_channels" "snapshots that stopped a full channel",
    ChannelPassed "channels_passed" "messages that had to pass a full channel",
    CrawlPassed "crawls_passed" "messages that had to pass a flood for a crawling link",
    Overtook "overtook" "urgent messages that left before an earlier one",
    Piece "pieces" "pieces of long frames",
    Resumed "resumed" "transfers that went on where they were cut",
    OldLink "old_links" "snapshots on links that work as in the first release",
    Resent "resent" "dead letters sent again",
}
