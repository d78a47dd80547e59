//! An ordered map for those that mostly hold one entry, or none, and sometimes thousands.
//!
//! A lone message would enter and leave several B-trees, whose code is long and by then in no cache.
//! A sorted vector would make a large map slow.

use std::collections::BTreeMap;

#[derive(Clone)]
pub struct SmallMap<K, V> {
    /// The least. Without it the map is empty.
    first: Option<(K, V)>,
    rest: BTreeMap<K, V>,
}

pub type SmallSet<K> = SmallMap<K, ()>;

impl<K, V> Default for SmallMap<K, V> {
    fn default() -> Self {
        let (first, rest) = (None, BTreeMap::new());
        Self { first, rest }
    }
}

impl<K: Ord, V> SmallMap<K, V> {
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.len()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        let (least, value) = self.first.as_ref()?;
        match least == key {
            true => Some(value),
            false => self.rest.get(key),
        }
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let (least, value) = self.first.as_mut()?;
        match least == key {
            true => Some(value),
            false => self.rest.get_mut(key),
        }
    }

    pub fn get_or_insert_with(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        if self.first.as_ref().is_some_and(|first| first.0 < key) {
            return self.rest.entry(key).or_insert_with(new);
        }
        if let Some((later, value)) = self.first.take_if(|first| first.0 > key) {
            self.rest.insert(later, value);
        }
        &mut self.first.get_or_insert_with(|| (key, new())).1
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        match self.first.as_ref()?.0 == *key {
            true => self.pop_first().map(|(_, value)| value),
            false => self.rest.remove(key),
        }
    }

    pub fn pop_first(&mut self) -> Option<(K, V)> {
        let next = (!self.rest.is_empty()).then(|| self.rest.pop_first());
        std::mem::replace(&mut self.first, next.flatten())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        let first = self.first.iter().map(|(key, value)| (key, value));
        first.chain(&self.rest)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }
}

impl<K: Ord> SmallSet<K> {
    pub fn insert(&mut self, key: K) {
        self.get_or_insert_with(key, || ());
    }

    pub fn extend(&mut self, keys: impl IntoIterator<Item = K>) {
        keys.into_iter().for_each(|key| self.insert(key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_six_changes_to_three_keys_leave_it_like_a_b_tree() {
        const CHANGES: u32 = 7;
        for history in 0..CHANGES.pow(6) {
            let (mut small, mut tree) = (SmallMap::default(), BTreeMap::new());
            for step in 0..6 {
                let change = history / CHANGES.pow(step) % CHANGES;
                let key = change % 3;
                match change {
                    0..3 => assert_eq!(
                        small.get_or_insert_with(key, || step),
                        tree.entry(key).or_insert(step)
                    ),
                    3..6 => assert_eq!(small.remove(&key), tree.remove(&key)),
                    _ => assert_eq!(small.pop_first(), tree.pop_first()),
                }
            }
            assert!(small.iter().eq(&tree), "{history}");
            assert_eq!(
                (small.len(), small.is_empty()),
                (tree.len(), tree.is_empty())
            );
            for key in 0..3 {
                assert_eq!(small.get(&key), tree.get(&key));
                assert_eq!(small.get_mut(&key), tree.get_mut(&key));
            }
        }
    }
}
