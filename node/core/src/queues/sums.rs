//! Bytes, counted by key.

use crate::small_map::SmallMap;

/// It keeps no zeros.
#[derive(Clone)]
pub struct Sums<K>(SmallMap<K, usize>);

impl<K> Default for Sums<K> {
    fn default() -> Self {
        Self(SmallMap::default())
    }
}

impl<K: Copy + Ord> Sums<K> {
    pub fn add(&mut self, key: K, bytes: usize) {
        *self.0.get_or_insert_with(key, || 0) += bytes;
    }

    pub fn subtract(&mut self, key: K, bytes: usize) {
        match self.0.get_mut(&key) {
            Some(sum) if *sum > bytes => *sum -= bytes,
            _ => drop(self.0.remove(&key)),
        }
    }

    pub fn get(&self, key: K) -> usize {
        self.0.get(&key).copied().unwrap_or(0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, usize)> {
        self.0.iter().map(|(&key, &sum)| (key, sum))
    }
}
