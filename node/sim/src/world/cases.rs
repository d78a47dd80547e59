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

            /// Whether only runs whose tree changes meet it.
            pub fn needs_changes(self) -> bool {
                self as usize >= Self::Join as usize
            }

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
    Numbered "numbered_repeats" "retries that were known by their numbers",
    OutOfSequence "out_of_sequence" "messages refused for a gap before them",
    Headers "headers" "messages whose headers were compared",
    Confirmed "confirmed" "confirmations that were held against the truth",
    Expired "expired" "messages that were confirmed as expired",
    Rejected "rejected" "messages that a consumer gave back",
    Ignored "ignored" "messages that a consumer left to time out",
    GivenUp "given_up" "messages that were rejected for good, or offered too often",
    Join "joins" "sites that joined",
    Announced "announced" "names announced before their sites started",
    Move "moves" "sites given another parent",
    Death "deaths" "sites that died",
    Forced "forced_removals" "removals by force",
    Left "departures" "sites that left in order",
    CalledBack "called_back" "sites called back from leaving",
    Rejoin "rejoins" "removed names that came back",
    Dismissed "dismissals" "greetings that the roster refused",
    Unpinned "unpinned" "sites whose roster was unpinned",
    Fault "faults" "faults in the middle of changes",
    StandsBy "standing_by" "snapshots on links that stand by",
    Believed "answers_believed" "views that came through the tree",
    Echo "echoes" "answers that came late, or again",
    Forgotten "links_forgotten" "blank ends that were forgotten",
    TakenBack "taken_back" "frames taken back from a node that had left",
    LeftInDoubt "left_in_doubt" "times that a removal had left a message in doubt",
    Undeliverable "undeliverable" "times that mail for a removed site was listed",
}
