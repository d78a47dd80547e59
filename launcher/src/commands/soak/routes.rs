//! Tells when a corruption of the routes has run its course, so that order is owed again.

use crate::client::Nodes;

/// A table that is right may still turn wrong from a false advert, until every link has brought
/// another snapshot and whatever that advert set off has died down.
#[derive(Default)]
pub struct RouteWatch {
    /// By node and link: the snapshots that had come at the first look.
    first_counts: Option<Vec<u64>>,
    clean_looks: u32,
}

impl RouteWatch {
    /// Call it between rounds. `tree` is the links that were in use before any fault.
    pub async fn have_mended(&mut self, nodes: &Nodes, tree: &[(String, String)]) -> bool {
        let statuses = nodes.statuses().await.into_values();
        let Ok(statuses) = statuses.collect::<Result<Vec<_>, _>>() else {
            return false;
        };
        let links = statuses.iter().flat_map(|status| &status.links);
        let counts = Vec::from_iter(links.map(|link| link.snapshots_received));
        let first = self.first_counts.get_or_insert_with(|| counts.clone());
        let is_clean = counts.iter().zip(first).all(|(now, first)| now != first)
            && statuses.iter().all(|status| status.wrong_routes.is_empty())
            && (statuses.iter().flat_map(|status| &status.links)).all(|link| link.up)
            && nodes.links().await.is_ok_and(|now| now == tree);
        self.clean_looks = if is_clean { self.clean_looks + 1 } else { 0 };
        self.clean_looks >= 2
    }
}
