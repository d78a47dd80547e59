//! What a link has lately carried, and the size of frame that follows from it.

use crate::Time;
use snaptree_protocol::Colour;
use std::time::Duration;

/// A line is idle for a round trip after each frame, so this many make for over 90% of its rate.
const ROUND_TRIPS_A_FRAME: u32 = 12;
/// Less would be at the mercy of a busy machine, and more would hold up what comes next.
const SHORTEST_FRAME: Duration = Duration::from_millis(200);
const LONGEST_FRAME: Duration = Duration::from_secs(2);
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(60);
const LEAST_FRAME_BYTES: usize = 4 << 10;
/// By how much frames grow.
const STEP: usize = 4;
/// On a line with less, squeezing a body takes less time than sending it whole.
const NARROW_BYTES_PER_SECOND: f64 = 30e6;
/// A busy machine holds up a frame by this much. Compressing would then only make it busier.
const HICCUP: Duration = Duration::from_millis(50);
/// The longest round trip within one site.
const NEARBY: Duration = Duration::from_millis(10);

/// A fault may set any of it. That only costs speed, and the next frames mend it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// `None` until a frame has been timed.
    pub frame_bytes: Option<usize>,
    pub round_trip: Option<Duration>,
    /// Of the latest large frame, with its round trip.
    pub bytes_per_second: u64,
    pub is_narrow: bool,
    /// Whether a large frame has been sent since the last heartbeat.
    pub is_in_use: bool,
    /// Whether OUT was last kept waiting for long, by the line or by the neighbour.
    pub is_slow: bool,
    /// The frame in OUT that the neighbour is not yet seen to have, and since when.
    pub flight: Option<(Colour, Time)>,
}

fn least_bytes(max_bytes: usize) -> usize {
    (max_bytes / STEP.pow(3)).clamp(1, LEAST_FRAME_BYTES)
}

/// Small, since the line may be slow, or a hundred neighbours may begin at once.
fn first_bytes(max_bytes: usize) -> usize {
    least_bytes(max_bytes) * STEP * STEP
}

impl Pace {
    pub fn frame_bytes(&self, max_bytes: usize) -> usize {
        let bytes = self.frame_bytes.unwrap_or(first_bytes(max_bytes));
        bytes.max(least_bytes(max_bytes)).min(max_bytes)
    }

    pub fn is_far(&self) -> bool {
        self.round_trip > Some(NEARBY)
    }

    /// Whether the time of such a frame would say something about the line's rate.
    pub(super) fn is_large(&self, bytes: usize, max_bytes: usize) -> bool {
        bytes > 0 && bytes >= self.frame_bytes(max_bytes) / STEP
    }

    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.round_trip.map(|time| time.min(LONGEST_ROUND_TRIP))
    }

    /// A probe that was answered behind a frame has taken longer than a round trip.
    pub(super) fn note_round_trip(&mut self, took: Duration, was_alone: bool) {
        self.round_trip = Some(match self.round_trip() {
            Some(known) if took > known && was_alone => known + (took - known) / 2,
            Some(known) => known.min(took),
            None => took,
        });
    }

    /// `took` runs until the neighbour had read the frame, so it leaves out both disks.
    pub(super) fn note_transfer(&mut self, bytes: usize, took: Duration, max_bytes: usize) {
        let round_trip = self.round_trip().unwrap_or_default();
        let longest = LONGEST_FRAME.max(3 * round_trip);
        let goal = (ROUND_TRIPS_A_FRAME * round_trip).clamp(SHORTEST_FRAME, longest);
        let rate = bytes as f64 / took.as_secs_f64().max(1e-6);
        let fitting = (rate * goal.as_secs_f64()) as usize;
        self.frame_bytes = Some(match took > goal {
            true => fitting,
            false => (fitting.min(bytes.saturating_mul(STEP))).max(self.frame_bytes(max_bytes)),
        });
        self.bytes_per_second = rate as u64;
        let excused = match self.is_narrow || self.is_far() {
            true => round_trip,
            false => round_trip + HICCUP,
        };
        let on_the_line = took.saturating_sub(excused).as_secs_f64();
        self.is_narrow = on_the_line * NARROW_BYTES_PER_SECOND > bytes as f64;
    }

    pub(super) fn note_cut(&mut self, max_bytes: usize) {
        self.frame_bytes = Some(self.frame_bytes(max_bytes) / 2);
    }

    /// What a link carried long ago says little about it now.
    pub(super) fn beat(&mut self, max_bytes: usize) {
        let (bytes, first) = (self.frame_bytes(max_bytes), first_bytes(max_bytes));
        if !std::mem::take(&mut self.is_in_use) && self.flight.is_none() && bytes > first {
            self.frame_bytes = Some(first.max(bytes / 2));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAX_BYTES: usize = 1 << 20;

    /// The size that frames settle at, and the share of the line that they use.
    fn settled(bytes_per_second: f64, round_trip_ms: u64) -> (usize, f64) {
        let (mut pace, round_trip) = (Pace::default(), Duration::from_millis(round_trip_ms));
        pace.note_round_trip(round_trip, true);
        for _ in 0..8 {
            let bytes = pace.frame_bytes(MAX_BYTES);
            let took = round_trip + Duration::from_secs_f64(bytes as f64 / bytes_per_second);
            pace.note_transfer(bytes, took, MAX_BYTES);
        }
        let share = pace.bytes_per_second as f64 / bytes_per_second;
        (pace.frame_bytes(MAX_BYTES), share)
    }

    #[test]
    fn frames_fill_a_slow_line_in_under_a_second_each_and_grow_on_a_wide_one() {
        let (bytes, share) = settled(125e3, 50);
        assert!(bytes < 100_000 && share > 0.9, "{bytes}, {share}");
        assert_eq!(settled(1e9, 600).0, MAX_BYTES);
        assert_eq!(settled(150.0, 1000).0, LEAST_FRAME_BYTES);
    }

    #[test]
    fn a_busy_moment_does_not_make_a_nearby_line_narrow() {
        let verdicts = |round_trip_ms, times_ms: [u64; 4]| {
            let (mut pace, round_trip) = (Pace::default(), Duration::from_millis(round_trip_ms));
            pace.note_round_trip(round_trip, true);
            times_ms.map(|time| {
                pace.note_transfer(
                    MAX_BYTES,
                    round_trip + Duration::from_millis(time),
                    MAX_BYTES,
                );
                pace.is_narrow
            })
        };
        assert_eq!(verdicts(1, [60, 200, 60, 10]), [false, true, true, false]);
        assert_eq!(verdicts(50, [60, 200, 60, 10]), [true, true, true, false]);
    }

    #[test]
    fn an_idle_link_starts_small_again() {
        let mut pace = Pace {
            frame_bytes: Some(usize::MAX),
            ..Pace::default()
        };
        (0..5).for_each(|_| pace.beat(MAX_BYTES));
        assert_eq!(pace.frame_bytes(MAX_BYTES), 64 << 10);
    }
}
