//! How long a node pauses before it dials again.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// A refusal lasts until a person acts, so there is no hurry.
const USUAL_PAUSE_IF_REFUSED: Duration = Duration::from_secs(2);
/// A long outage ends this much later for the pauses at most, as a part of its own length.
const PARTS_OF_AN_OUTAGE: u32 = 8;
/// As a multiple of the usual pause.
const LONGEST_PAUSE: u32 = 120;

pub struct Redial {
    usual: Duration,
    pause: Duration,
    /// The pauses since a connection last held.
    waited: Duration,
}

impl Redial {
    pub fn new(usual: Duration) -> Self {
        Self {
            usual,
            pause: FIRST_PAUSE,
            waited: Duration::ZERO,
        }
    }

    /// One that ends at once is one more failure.
    pub fn note_connection(&mut self, lasted: Duration) {
        if lasted > self.pause.min(USUAL_PAUSE_IF_REFUSED) {
            *self = Self::new(self.usual);
        }
    }

    pub fn next_pause(&mut self, is_refused: bool) -> Duration {
        let grown =
            (self.waited / PARTS_OF_AN_OUTAGE).clamp(self.usual, self.usual * LONGEST_PAUSE);
        let longest = match is_refused {
            true => grown.max(USUAL_PAUSE_IF_REFUSED),
            false => grown,
        };
        let pause = self.pause.min(longest);
        (self.pause, self.waited) = (pause * 2, self.waited + pause);
        // The jitter keeps a hub's children from all dialling at once.
        pause.mul_f64(rand::random_range(0.5..1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_stay_short_through_a_restart_and_grow_with_an_outage() {
        let usual = Duration::from_millis(250);
        let mut redial = Redial::new(usual);
        let pauses = Vec::from_iter((0..200).map(|_| redial.next_pause(false)));
        assert!(pauses[..12].iter().all(|&pause| pause <= usual));
        let late = &pauses[100..];
        assert!(late.iter().all(|pause| (15..30).contains(&pause.as_secs())));
        assert!(late.iter().any(|&pause| pause != late[0]));
        redial.note_connection(Duration::from_millis(5));
        assert!(redial.next_pause(false) > usual);
        redial.note_connection(Duration::from_secs(3));
        assert!(redial.next_pause(false) <= FIRST_PAUSE);
    }
}
