//! The latest idempotency keys. The window is a count, so that no clock can shorten it.

use crate::batch::take_array;
use crate::journal::Key;
use bytes::{BufMut, Bytes};
use ring::digest::{Context, SHA256};
use snaptree_protocol::flaw::{self, Flaw};
use std::collections::{VecDeque, hash_map::Entry};

pub const MAX_KEY_BYTES: usize = 255;

/// Half of a SHA-256: every key then costs the same.
type KeyHash = [u8; 16];

fn hash(parts: &[&[u8]]) -> KeyHash {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    take_array(&mut context.finish().as_ref()).unwrap_or_default()
}

/// The destination and channel that a key belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Scope(u128);

impl Scope {
    const ANY: Self = Self(0);

    /// Ties a key's hash to this scope, or unties it.
    fn toggle(self, hash: KeyHash) -> KeyHash {
        (u128::from_le_bytes(hash) ^ self.0).to_le_bytes()
    }

    /// No name holds the byte 0xff, and no key starts with it, since both are UTF-8.
    pub fn new(destination: &[u8], channel: &[u8]) -> Self {
        Self(match flaw::is_on(Flaw::KeysIgnoreScope) {
            true => 0,
            false => u128::from_le_bytes(hash(&[b"\xff", destination, b"\xff", channel])),
        })
    }
}

/// A key, with its hash tied to its scope, and its message's id.
#[derive(Clone, Copy)]
pub struct NewKey {
    hash: KeyHash,
    scope: Scope,
    pub id: u64,
}

#[derive(Clone)]
pub struct Keys {
    pub window: usize,
    /// Also those whose messages are not stored yet.
    ids: foldhash::HashMap<KeyHash, u64>,
    /// Whether any came from a store without a scope. Looking for those costs a miss of the cache.
    has_unscoped: bool,
    oldest_first: VecDeque<(KeyHash, u64)>,
    /// The stored records, each with how many of its keys are still in the window.
    records: VecDeque<(Key, usize)>,
}

impl Keys {
    pub fn new(window: usize) -> Self {
        Self {
            window,
            ids: Default::default(),
            has_unscoped: false,
            oldest_first: VecDeque::new(),
            records: VecDeque::new(),
        }
    }

    /// The id of the message that has `key`, or else what to remember, still without its id. A
    /// store may hold keys without a scope, which match in any.
    pub fn find(&self, key: &[u8], scope: Scope) -> Result<u64, NewKey> {
        let bare = hash(&[key]);
        let hash = scope.toggle(bare);
        let unscoped = || self.has_unscoped.then(|| self.ids.get(&bare))?;
        let id = self.ids.get(&hash).or_else(unscoped);
        id.copied().ok_or(NewKey { hash, scope, id: 0 })
    }

    /// `confirm` or `forget` follows.
    pub fn stage(&mut self, key: NewKey) {
        self.has_unscoped |= key.scope == Scope::ANY;
        self.ids.insert(key.hash, key.id);
    }

    pub fn forget(&mut self, staged: &[NewKey]) {
        for key in staged {
            self.ids.remove(&key.hash);
        }
    }

    /// Moves keys, stored as `record`, into the window. `spend` gets the records that this pushes
    /// out of it.
    pub fn confirm(
        &mut self,
        staged: Vec<NewKey>,
        record: Option<Key>,
        mut spend: impl FnMut(Key),
    ) {
        (self.records).extend(record.map(|record| (record, staged.len())));
        (self.oldest_first).extend(staged.iter().map(|key| (key.hash, key.id)));
        while self.oldest_first.len() > self.window
            && let Some((key, id)) = self.oldest_first.pop_front()
        {
            // A restored record may bring back a key that had expired and was used again.
            if let Entry::Occupied(known) = self.ids.entry(key)
                && *known.get() == id
            {
                known.remove();
            }
            if let Some((_, live)) = self.records.front_mut() {
                *live -= 1;
            }
            if let Some((spent, _)) = self.records.pop_front_if(|(_, live)| *live == 0) {
                spend(spent);
            }
        }
    }

    pub fn restore(&mut self, record: Key, mut bytes: &[u8], mut spend: impl FnMut(Key)) {
        let (mut staged, mut scope) = (Vec::new(), Scope::ANY);
        while let (Some(hash), Some(id)) = (take_array(&mut bytes), take_array(&mut bytes)) {
            match u64::from_le_bytes(id) {
                0 => scope = Scope(u128::from_le_bytes(hash)),
                id => staged.push(NewKey {
                    hash: scope.toggle(hash),
                    scope,
                    id,
                }),
            }
        }
        staged.iter().for_each(|&key| self.stage(key));
        match staged.is_empty() {
            true => spend(record),
            false => self.confirm(staged, Some(record), spend),
        }
    }
}

/// A `KEYS` record. A release that knows no scopes takes each for one more key, and still finds
/// the real ones.
pub fn encode(staged: &[NewKey]) -> Bytes {
    let (mut record, mut scope) = (Vec::with_capacity((staged.len() + 1) * 24), Scope::ANY);
    for key in staged {
        if std::mem::replace(&mut scope, key.scope) != key.scope {
            record.put_u128_le(scope.0);
            record.put_u64_le(0);
        }
        record.put_slice(&scope.toggle(key.hash));
        record.put_u64_le(key.id);
    }
    record.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(id: u64) -> Key {
        Key {
            kind: crate::journal::kind::KEYS,
            id,
        }
    }

    fn find(keys: &Keys, key: &str) -> Result<u64, NewKey> {
        keys.find(key.as_bytes(), Scope::new(b"b", b""))
    }

    fn stage(keys: &mut Keys, new: &[(&str, u64)]) -> Vec<NewKey> {
        let stage_one = |&(key, id): &(&str, u64)| {
            let key = NewKey {
                id,
                ..find(keys, key).unwrap_err()
            };
            keys.stage(key);
            key
        };
        new.iter().map(stage_one).collect()
    }

    #[test]
    fn a_key_used_again_after_it_expired_survives_a_restart() {
        let (mut keys, mut restored) = (Keys::new(3), Keys::new(3));
        let mut spent = Vec::new();
        let commits = [
            &[("a", 1), ("b", 2), ("c", 3)][..],
            &[("d", 4)],
            &[("a", 5)],
        ];
        for (number, commit) in (1..).zip(commits) {
            let staged = stage(&mut keys, commit);
            restored.restore(record(number), &encode(&staged), |_| ());
            keys.confirm(staged, Some(record(number)), |key| spent.push(key));
        }
        assert_eq!(spent, []);
        for keys in [&keys, &restored] {
            assert_eq!(
                ["a", "b", "c", "d"].map(|key| find(keys, key).ok()),
                [Some(5), None, Some(3), Some(4)]
            );
        }
        let staged = stage(&mut keys, &[("e", 6)]);
        keys.confirm(staged, Some(record(4)), |key| spent.push(key));
        assert_eq!(spent, [record(1)]);
    }

    #[test]
    fn a_key_matches_in_its_own_scope_and_one_without_a_scope_in_any() {
        let mut keys = Keys::new(9);
        let new = encode(&stage(&mut Keys::new(9), &[("new", 1)]));
        keys.restore(record(1), &new, |_| ());
        let old = [&hash(&[b"old"])[..], &2u64.to_le_bytes()].concat();
        keys.restore(record(2), &old, |_| ());
        let scopes = [("b", ""), ("c", ""), ("b", "news")];
        let scopes = scopes.map(|(to, channel)| Scope::new(to.as_bytes(), channel.as_bytes()));
        let found = |key: &[u8]| scopes.map(|scope| keys.find(key, scope).ok());
        assert_eq!(found(b"new"), [Some(1), None, None]);
        assert_eq!(found(b"old"), [Some(2); 3]);
    }
}
