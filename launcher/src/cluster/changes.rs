//! Adds, moves and removes the processes of a running local cluster.

use super::{LocalCluster, free_addresses, plan};
use crate::{client::Directory, membership};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use snaptree_daemon::{
    config::{ANY_CHILD, Config},
    names,
};
use std::{
    fs::{self, File},
    path::PathBuf,
    time::{SystemTime, UNIX_EPOCH},
};

pub(super) const REMOVED: &str = "removed";

impl LocalCluster {
    /// Starts a node with its parent's settings, and returns when it is reachable.
    pub async fn join(&self, name: &str, parent: &str) -> Result<()> {
        names::check(name).map_err(anyhow::Error::msg)?;
        let _turn = self.begin_change().await?;
        let (nodes, model) = (self.nodes()?, self.config(parent)?);
        ensure!(
            nodes.get(name).is_err(),
            "{name} is in this cluster already"
        );
        ensure!(
            [&model.links, &model.messaging, &model.admin]
                .iter()
                .all(|it| it.tls.is_none()),
            "{parent} uses TLS, so {name} needs a certificate: use `snaptree invite`"
        );
        let home = plan::node_dir(&self.dir, name);
        // An earlier tree in this directory may have had a node of that name.
        if home.exists() {
            self.set_aside(name)?;
        }
        let addresses = free_addresses(3)?;
        let sponsor = nodes.get(parent)?;
        membership::check_stays(sponsor).await?;
        let counter = membership::announce(sponsor, name).await?.counter;
        let mut config = Config {
            name: name.to_owned(),
            initial_members: Vec::new(),
            join_counter: (counter > 0).then_some(counter),
            children: vec![ANY_CHILD.to_owned()],
            priority: None,
            data_dir: Some(home.join("data")),
            parent: Some(plan::as_parent(&model)?),
            peers: Vec::new(),
            ..model
        };
        config.messaging.listen = Some(addresses[0]);
        config.admin.listen = Some(addresses[1]);
        config.links.listen = Some(addresses[2]);
        config.metrics.listen = None;
        for listener in [
            &mut config.messaging,
            &mut config.admin,
            &mut config.metrics,
        ] {
            let parents_home = plan::node_dir(&self.dir, parent);
            listener.token_file = listener.token_file.take().map(|it| parents_home.join(it));
        }
        let path = home.join("node.toml");
        fs::create_dir_all(&home).with_context(|| format!("cannot make {}", home.display()))?;
        plan::write_config(&path, &config)?;
        let entry = plan::entry(&config, path)?;
        self.update(|directory| drop(directory.nodes.insert(name.to_owned(), entry)))?;
        self.admit(name, parent).await?;
        self.spawn(&[name], |_| ())?;
        let nodes = self.nodes()?;
        (self.unless_one_ends(&[name], membership::wait_until_under(&nodes, name, parent))).await
    }

    /// Gives a node another parent, and returns when it is reachable there.
    pub async fn move_under(&self, name: &str, parent: &str) -> Result<()> {
        let _turn = self.begin_change().await?;
        self.entry(name)?;
        ensure!(name != parent, "{name} cannot be its own parent");
        ensure!(
            !self.ancestors(parent)?.iter().any(|it| it == name),
            "{parent} hangs under {name}; move it out first, or use --as-root"
        );
        self.hang(name, parent).await
    }

    /// Has the root hang under this node, which takes its place.
    pub async fn make_root(&self, name: &str) -> Result<()> {
        let _turn = self.begin_change().await?;
        if let Some(root) = self.ancestors(name)?.last() {
            self.hang(root, name).await?;
        }
        self.change(name, |config| config.parent = None).await
    }

    /// Stops a node that is no member any more, and takes it out of the files. Its own are deleted
    /// unless they are to be kept, and then this says where.
    pub async fn forget(
        &self,
        name: &str,
        keeps_files: bool,
    ) -> Result<Option<std::path::PathBuf>> {
        let _turn = self.take_turn().await?;
        self.end(&[name], &[Signal::SIGTERM, Signal::SIGKILL])
            .await?;
        self.update(|directory| drop(directory.nodes.remove(name)))?;
        for old in self.configs()? {
            let mut new = old.clone();
            new.initial_members.retain(|it| it != name);
            new.children.retain(|it| it != name);
            new.peers.retain(|it| it.name != name);
            let is_rewired = (&new.children, &new.peers) != (&old.children, &old.peers);
            if is_rewired && self.pid(&old.name)?.is_some() {
                self.change(&old.name, |config| *config = new).await?;
            } else if new != old {
                plan::write_config(&self.config_path(&old.name)?, &new)?;
            }
        }
        let home = plan::node_dir(&self.dir, name);
        if !keeps_files {
            fs::remove_dir_all(&home)
                .with_context(|| format!("cannot delete {}", home.display()))?;
            return Ok(None);
        }
        self.set_aside(name).map(Some)
    }

    fn set_aside(&self, name: &str) -> Result<PathBuf> {
        let home = plan::node_dir(&self.dir, name);
        let (removed, now) = (
            self.dir.join(REMOVED),
            SystemTime::now().duration_since(UNIX_EPOCH)?,
        );
        let place = removed.join(format!("{}.{}", names::host_label(name), now.as_millis()));
        (fs::create_dir_all(&removed).and_then(|()| fs::rename(&home, &place)))
            .with_context(|| format!("cannot move {}", home.display()))?;
        Ok(place)
    }

    async fn hang(&self, name: &str, parent: &str) -> Result<()> {
        let (nodes, address) = (self.nodes()?, plan::as_parent(&self.config(parent)?)?);
        membership::check_stays(nodes.get(parent)?).await?;
        self.admit(name, parent).await?;
        self.change(name, |config| {
            config.peers.retain(|peer| peer.name != parent);
            config.children.retain(|child| child != parent);
            config.parent = Some(address);
        })
        .await?;
        membership::wait_until_under(&nodes, name, parent).await
    }

    async fn admit(&self, name: &str, parent: &str) -> Result<()> {
        match self
            .config(parent)?
            .children
            .iter()
            .any(|it| it == name || it == ANY_CHILD)
        {
            true => Ok(()),
            false => {
                self.change(parent, |config| config.children.push(name.to_owned()))
                    .await
            }
        }
    }

    /// Edits a node's config and has it reload. If it does not, the file is put back.
    async fn change(&self, name: &str, edit: impl FnOnce(&mut Config)) -> Result<()> {
        let (nodes, path) = (self.nodes()?, self.config_path(name)?);
        let before = fs::read(&path)?;
        self.reconfigure(name, edit)?;
        let reloaded = membership::reload(nodes.get(name)?).await;
        if reloaded.is_err() {
            fs::write(&path, before)?;
        }
        reloaded.map(drop)
    }

    /// As configured, from its parent upwards.
    fn ancestors(&self, name: &str) -> Result<Vec<String>> {
        let (listed, mut above) = (Directory::read(&self.dir)?.nodes, Vec::<String>::new());
        while let Some(parent) = self.config(above.last().map_or(name, |it| it))?.parent
            && listed.contains_key(&parent.name)
            && !above.contains(&parent.name)
        {
            above.push(parent.name);
        }
        Ok(above)
    }

    async fn begin_change(&self) -> Result<File> {
        let turn = self.take_turn().await?;
        membership::check_unpinned(&self.nodes()?).await?;
        Ok(turn)
    }

    /// Two moves at once could hang two nodes under each other.
    async fn take_turn(&self) -> Result<File> {
        let turn = File::open(&self.dir)?;
        while let Err(fs::TryLockError::WouldBlock) = turn.try_lock() {
            tokio::time::sleep(super::POLL).await;
        }
        Ok(turn)
    }
}
