//! Rounds in which the tree changes. Each leaves it as it was.

use super::round::{Kind, Rounds};
use crate::{
    exit::Unavailable,
    ledger::{Load, Visit},
    membership,
};
use anyhow::{Context, Result, ensure};
use rand::seq::IndexedRandom;
use tokio::time::sleep;

/// Always the same, so that the roster keeps one tombstone.
pub const GUEST: &str = "soak-guest";

impl Rounds {
    /// A guest joins and leaves. `kind` says which of the two meets the others' traffic.
    pub(super) async fn visit(&mut self, kind: Kind) -> Result<String> {
        let [parent, host] = [(); 2].map(|()| {
            self.names
                .choose(&mut self.rng)
                .cloned()
                .unwrap_or_default()
        });
        let stay = self.time(100..300);
        if kind == Kind::Join {
            self.start_traffic().await?;
        }
        let local = self.local.as_ref().context("the cluster is not local")?;
        local.join(GUEST, &parent).await?;
        let nodes = local.nodes()?;
        let load = Load {
            payload_bytes: self.payload_bytes,
            rate: Some(self.rate.div_ceil(8)),
            ..Load::default()
        };
        let mut visit = Visit::start(
            self.traffic.ledger(),
            nodes.get(GUEST)?,
            nodes.get(&host)?,
            load,
        );
        if kind == Kind::Leave {
            self.start_traffic().await?;
        }
        sleep(stay).await;
        visit.stop_sending().await?;
        let mut obstacles = String::new();
        let has_left =
            membership::leave(&nodes, GUEST, self.patience, |it| obstacles = it.join("; ")).await?;
        ensure!(
            has_left,
            Unavailable(format!("{GUEST} still waits for {obstacles}"))
        );
        let local = self.local.as_ref().context("the cluster is not local")?;
        local.forget(GUEST, false).await?;
        Ok(format!("a node joined under {parent}, and left"))
    }

    pub(super) async fn move_and_return(&mut self) -> Result<String> {
        let moves = self.possible_moves()?;
        let [name, old, new] = moves
            .choose(&mut self.rng)
            .cloned()
            .context("no node can move")?;
        self.forgo_order();
        self.start_traffic().await?;
        let stay = self.time(50..400);
        let local = self.local.as_ref().context("the cluster is not local")?;
        local.move_under(&name, &new).await?;
        sleep(stay).await;
        local.move_under(&name, &old).await?;
        Ok(format!("moved {name} under {new}, and back"))
    }

    /// A node, its parent, and one that is no neighbour and does not hang under it.
    pub(super) fn possible_moves(&self) -> Result<Vec<[String; 3]>> {
        let configs = self
            .local
            .as_ref()
            .map_or(Ok(Vec::new()), |local| local.configs())?;
        let parent_of = |name: &str| {
            Some(
                &*configs
                    .iter()
                    .find(|it| it.name == name)?
                    .parent
                    .as_ref()?
                    .name,
            )
        };
        let mut moves = Vec::new();
        for new in &configs {
            let above = std::iter::successors(Some(&*new.name), |it| parent_of(it));
            let above = Vec::from_iter(above.take(configs.len()));
            for config in configs.iter().filter(|it| !above.contains(&&*it.name)) {
                let old = config.parent.as_ref().filter(|it| it.name != new.name);
                let old = old.filter(|_| config.peers.iter().all(|it| it.name != new.name));
                moves
                    .extend(old.map(|old| [&config.name, &old.name, &new.name].map(String::clone)));
            }
        }
        Ok(moves)
    }
}
