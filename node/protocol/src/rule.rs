//! The rules by name, with their labels in the paper.

macro_rules! rules {
    ($($rule:ident $name:literal $paper:literal $explanation:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Rule {
            $(#[doc = $explanation] $rule,)*
        }

        impl Rule {
            /// In the order of `rule as usize`.
            pub const ALL: &[Rule] = &[$(Rule::$rule),*];

            pub fn name(self) -> &'static str {
                match self { $(Rule::$rule => $name,)* }
            }

            /// Empty for a rule that the paper does not have.
            pub fn paper_label(self) -> &'static str {
                match self { $(Rule::$rule => $paper,)* }
            }

            pub fn explanation(self) -> &'static str {
                match self { $(Rule::$rule => $explanation,)* }
            }
        }
    };
}

rules! {
    DropHusk "drop_husk" "guard of R'2, R'3"
        "The sender has erased its copy, so the husk that stood for it goes too.",
    Copy "copy" "R'5"
        "The empty IN copies the frame in the neighbour's OUT.",
    Deliver "deliver" "R'2"
        "The frame has reached its destination and goes to the inbox.",
    Discard "discard" ""
        "The frame is for a node that is not a member, so it is a ghost and is dropped.",
    Generate "generate" "R'1"
        "Waiting messages leave the outbox as a new frame in the free OUT.",
    Forward "forward" "R'3"
        "The frame moves from an IN to the free OUT on its route, under a fresh colour.",
    TurnBack "turn_back" "R'9"
        "The frame is routed back where it came from, and that OUT is free.",
    Erase "erase" "R'7, R'8"
        "The neighbour has copied the frame, so the OUT is emptied.",
    Park "park" ""
        "The frame cannot go on for now, and steps aside so that others can.",
    Unpark "unpark" ""
        "The way is open again, so a parked frame enters the free OUT.",
    EraseUnsendable "erase_unsendable" ""
        "The frame is too large for the link, and goes to the dead letters.",
    Initiate "initiate" "R'10, R1, R39"
        "A frame must turn back into a busy OUT, which may be a deadlock, so a token sets out.",
    Search "search" "R2, R3"
        "The token follows the blocked frame to the buffer that it waits for.",
    FoundFreeIn "found_free_in" "R7"
        "The token has found an empty IN, and turns round to validate its path.",
    FoundFreeOut "found_free_out" "R6"
        "The token has found a free OUT, and turns round to validate its path.",
    FoundFullCycle "found_full_cycle" "R4"
        "The token is back at its root: the whole path is a cycle of full buffers.",
    FoundSubCycle "found_sub_cycle" "R5"
        "The token has met its own path: the path ends in a cycle of full buffers.",
    Validate "validate" "R8, R9"
        "The end's seal travels back, and no other token may take this buffer now.",
    StartConfirm "start_confirm" "R10"
        "The seal has reached the root, which sends it forward again.",
    Confirm "confirm" "R11, R12"
        "The seal travels forward, which shows that the path is whole.",
    EscortFromFreeIn "escort_from_free_in" "R15, R'6"
        "The free IN at the end copies the frame before it, and the free slot starts back.",
    EscortFromFreeOut "escort_from_free_out" "R16"
        "The free OUT at the end starts its free slot back along the path.",
    BreakFullCycle "break_full_cycle" "R13, R'11"
        "The root moves its frame to EXT, which opens a free slot in the cycle.",
    BreakSubCycle "break_sub_cycle" "R14, R'12"
        "The end of the path moves its frame to EXT, which opens a free slot in the sub-cycle.",
    Escort "escort" "R17, R18, R'4"
        "The free slot moves one buffer back, as the frame moves one forward.",
    DrainExt "drain_ext" "R19, R'13, R'14"
        "The free slot has come round the cycle, and EXT's frame takes it.",
    GiveUp "give_up" "guards of R13, R14"
        "EXT is promised to another path, so this confirmed cycle dissolves.",
    Clean "clean" "R20–R25"
        "The escort has passed, so the mark is removed.",
    Freeze "freeze" "R26–R34, R40–R44, R'17"
        "The mark does not fit its buffer or its neighbours on the path, so it is frozen.",
    Thaw "thaw" "R35–R38"
        "Nothing hangs on this frozen mark any more, so it is removed.",
    DropMark "drop_mark" ""
        "The mark names a link or a position that cannot exist, so it is removed.",
    Evict "evict" "R'15, R'16"
        "No escort accounts for the frame in EXT, so it is a ghost and goes to the dead letters.",
}

impl std::fmt::Display for Rule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}
