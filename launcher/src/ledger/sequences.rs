//! A set of sequence numbers that costs memory only between its lowest gap and its highest member.

use std::collections::VecDeque;

const WORD_BITS: u64 = u64::BITS as u64;

#[derive(Default)]
pub(super) struct Sequences {
    /// Every number below this is in the set.
    floor: u64,
    words: VecDeque<u64>,
}

impl Sequences {
    pub fn all_below(floor: u64) -> Self {
        let words = VecDeque::new();
        Self { floor, words }
    }

    pub fn len(&self) -> u64 {
        let above_floor = self.words.iter().map(|word| u64::from(word.count_ones()));
        self.floor + above_floor.sum::<u64>()
    }

    /// Says whether the number is new.
    pub fn insert(&mut self, sequence: u64) -> bool {
        let Some(offset) = sequence.checked_sub(self.floor) else {
            return false;
        };
        if offset == 0 && self.words.is_empty() {
            self.floor += 1;
            return true;
        }
        let (index, bit) = ((offset / WORD_BITS) as usize, 1 << (offset % WORD_BITS));
        if index >= self.words.len() {
            self.words.resize(index + 1, 0);
        }
        let is_new = self.words[index] & bit == 0;
        self.words[index] |= bit;
        while self.words.front() == Some(&u64::MAX) {
            self.words.pop_front();
            self.floor += WORD_BITS;
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_remembered_and_memory_returns_when_it_fills() {
        let mut set = Sequences::all_below(5);
        assert!((5..10_000).filter(|&n| n != 70).all(|n| set.insert(n)));
        assert_eq!(set.len(), 9_999);
        assert!(set.insert(70));
        assert_eq!(set.words.len(), 1);
        assert!((0..10_000).all(|n| !set.insert(n)));
    }
}
