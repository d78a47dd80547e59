//! The keys that a running node cannot change.

use super::Config;
use std::collections::BTreeSet;

impl Config {
    /// Gives those keys the values that they have in `running`, and names the ones that differed.
    pub(crate) fn keep_fixed_keys(&mut self, running: &Self, is_dialled_into: bool) -> Vec<String> {
        if BTreeSet::from_iter(&self.members) == BTreeSet::from_iter(&running.members) {
            self.members.clone_from(&running.members);
        }
        let mut differing = Vec::new();
        macro_rules! keep {
            ($($($key:ident).+),*) => {$(
                if self.$($key).+ != running.$($key).+ {
                    self.$($key).+.clone_from(&running.$($key).+);
                    differing.push(stringify!($($key).+).replace(' ', ""));
                }
            )*};
        }
        keep!(
            name,
            cluster,
            members,
            join_counter,
            storage,
            data_dir,
            log.format
        );
        keep!(messaging.listen, admin.listen, metrics.listen);
        if is_dialled_into {
            keep!(links.listen);
        }
        if self.metrics.listen.is_none() {
            self.metrics.clone_from(&running.metrics);
        }
        // It has done its work, and must not clash with `members`.
        self.initial_members.clone_from(&running.initial_members);
        differing
    }
}
