//! From a tree to one config per node.

use super::ports;
use crate::{
    client::{Access, Directory, Entry, unknown_node},
    tree_args::Mesh,
};
use anyhow::{Context, Result, bail, ensure};
use snaptree_daemon::{
    config::{ANY_CHILD, Config, Listener, Parent, Peer, StorageMode},
    names,
};
use snaptree_topology::Tree;
use std::{
    fs,
    path::{Path, PathBuf},
    str::FromStr,
};

/// Each node's name, members and neighbours, in the tree's order, with no address filled in.
pub fn configs(tree: &Tree) -> Vec<Config> {
    let names = tree.names();
    let config = |(i, name): (usize, &String)| Config {
        name: name.clone(),
        members: names.to_vec(),
        children: tree.children(i).iter().map(|&c| names[c].clone()).collect(),
        parent: tree.parent(i).map(|parent| Parent {
            name: names[parent].clone(),
            address: String::new(),
        }),
        ..Config::default()
    };
    names.iter().enumerate().map(config).collect()
}

/// A local cluster before anything is written. Its configs may be changed freely.
pub struct Plan {
    dir: PathBuf,
    pub configs: Vec<Config>,
}

impl Plan {
    /// Puts the tree on free loopback ports, with its files under `dir` and its roster pinned.
    pub fn new(tree: &Tree, dir: &Path, storage: StorageMode) -> Result<Self> {
        let dir = std::path::absolute(dir)?;
        let mut configs = configs(tree);
        let addresses = ports::free_addresses(3 * configs.len())?;
        for (i, config) in configs.iter_mut().enumerate() {
            config.storage = storage;
            config.data_dir = Some(node_dir(&dir, &config.name).join("data"));
            config.messaging.listen = Some(addresses[3 * i]);
            config.admin.listen = Some(addresses[3 * i + 1]);
            config.links.listen = Some(addresses[3 * i + 2]);
            if let (Some(parent), Some(index)) = (&mut config.parent, tree.parent(i)) {
                parent.address = addresses[3 * index + 2].to_string();
            }
        }
        Ok(Self { dir, configs })
    }

    /// The same for a cluster that sites may join, and that may have spare links.
    pub fn unpinned(mesh: &Mesh, dir: &Path, storage: StorageMode) -> Result<Self> {
        let mut plan = Self::new(&mesh.tree, dir, storage)?;
        for config in &mut plan.configs {
            config.initial_members = std::mem::take(&mut config.members);
            config.children = vec![ANY_CHILD.to_owned()];
        }
        for &(dialled, dialler) in &mesh.spares {
            let Parent { name, address } = as_parent(&plan.configs[dialled])?;
            let cost = None;
            plan.configs[dialler].peers.push(Peer {
                name,
                address,
                cost,
            });
        }
        Ok(plan)
    }

    pub fn apply(&mut self, setting: &Setting) -> Result<()> {
        setting.apply_to_all(&mut self.configs)
    }

    pub(super) fn dir(&self) -> &Path {
        &self.dir
    }

    /// Writes the configs and `cluster.json`.
    pub(super) fn write(&self) -> Result<()> {
        let mut directory = Directory::default();
        for config in &self.configs {
            let home = node_dir(&self.dir, &config.name);
            let path = home.join("node.toml");
            fs::create_dir_all(&home).with_context(|| format!("cannot make {}", home.display()))?;
            write_config(&path, config)?;
            let entry = entry(config, path)?;
            directory.nodes.insert(config.name.clone(), entry);
        }
        directory.write(&self.dir)
    }

    /// Refuses to put stored messages in a tree where they could be lost or never be read.
    pub(super) fn check_keeps_data(&self, earlier: &[Config]) -> Result<()> {
        let shape = |configs: &[Config]| {
            let parent = |c: &Config| c.parent.as_ref().map(|parent| parent.name.clone());
            let nodes = configs.iter().map(|c| (c.name.clone(), parent(c)));
            nodes.collect::<std::collections::BTreeSet<_>>()
        };
        for old in earlier.iter().filter(|config| has_stored_data(config)) {
            let new = self.configs.iter().find(|new| new.name == old.name);
            let change = if shape(earlier) != shape(&self.configs) {
                "the tree differs"
            } else if new.is_some_and(|new| new.storage == StorageMode::Memory) {
                "`memory` storage would ignore it"
            } else if new.is_some_and(|n| n.data_dir != old.data_dir || n.cluster != old.cluster) {
                "the cluster's name or a data_dir differs"
            } else {
                continue;
            };
            bail!(
                "{} holds stored data, and {change}. Start it as it was with `snaptree up` and no \
                 --tree, delete it with `snaptree down --remove`, or choose another --dir",
                self.dir.display()
            );
        }
        Ok(())
    }
}

fn has_stored_data(config: &Config) -> bool {
    let files = config.data_dir.as_ref().and_then(|d| fs::read_dir(d).ok());
    config.storage != StorageMode::Memory && files.is_some_and(|mut f| f.next().is_some())
}

pub(super) fn node_dir(dir: &Path, name: &str) -> PathBuf {
    dir.join("nodes").join(names::host_label(name))
}

pub(super) fn write_config(path: &Path, config: &Config) -> Result<()> {
    fs::write(path, toml::to_string(config)?)
        .with_context(|| format!("cannot write {}", path.display()))
}

/// How a process on this machine reaches it.
fn address(listener: &Listener) -> Result<String> {
    let mut address = listener.listen.context("a local node needs its ports")?;
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    Ok(address.to_string())
}

pub(super) fn as_parent(config: &Config) -> Result<Parent> {
    Ok(Parent {
        name: config.name.clone(),
        address: address(&config.links)?,
    })
}

pub(crate) fn entry(config: &Config, path: PathBuf) -> Result<Entry> {
    let beside_config = |file: &PathBuf| path.with_file_name("").join(file);
    let links_ca = config.links.tls.as_ref().and_then(|tls| tls.ca.as_ref());
    // `snaptree certs` keeps the authority's certificate beside each node's own.
    let ca_file = |listener: &Listener| {
        let tls = listener.tls.as_ref()?;
        let ca = tls.cert.with_file_name("ca.pem");
        Some(beside_config(links_ca.unwrap_or(&ca)))
    };
    Ok(Entry {
        pid: None,
        address: address(&config.messaging)?,
        admin_address: address(&config.admin)?,
        data_dir: config.data_dir.as_ref().map(beside_config),
        access: Access {
            token_file: config.messaging.token_file.as_ref().map(beside_config),
            admin_token_file: config.admin.token_file.as_ref().map(beside_config),
            ca_file: ca_file(&config.messaging),
            admin_ca_file: ca_file(&config.admin),
        },
        config: Some(path),
    })
}

/// `KEY=VALUE` for every node's config, or `NODE:KEY=VALUE` for one.
#[derive(Clone, Debug)]
pub struct Setting {
    node: Option<String>,
    key: String,
    value: String,
}

impl FromStr for Setting {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (target, value) = text.split_once('=').context("write it as KEY=VALUE")?;
        let (node, key) = match target.split_once(':') {
            Some((node, key)) => (Some(node.trim().to_owned()), key.trim()),
            None => (None, target.trim()),
        };
        let is_from_tree = |key| ["name", "members", "children", "parent.name"].contains(&key);
        ensure!(!is_from_tree(key), "`{key}` comes from --tree");
        Ok(Self {
            node,
            key: key.to_owned(),
            value: value.trim().to_owned(),
        })
    }
}

impl Setting {
    pub(crate) fn apply_to_all(&self, configs: &mut [Config]) -> Result<()> {
        if let Some(node) = &self.node
            && !configs.iter().any(|config| config.name == *node)
        {
            return Err(unknown_node(node, configs.iter().map(|c| &*c.name)));
        }
        for config in configs {
            if self.node.as_ref().is_none_or(|n| *n == config.name) {
                let context = || format!("--set {}", self.key.escape_debug());
                *config = self.applied_to(config).with_context(context)?;
            }
        }
        Ok(())
    }

    pub(crate) fn applied_to(&self, config: &Config) -> Result<Config> {
        let as_text = || self.with_value(config, self.value.as_str().into());
        match self.value.parse() {
            Ok(typed) => (self.with_value(config, typed)).or_else(|e| as_text().or(Err(e))),
            Err(_) => as_text(),
        }
    }

    fn with_value(&self, config: &Config, value: toml::Value) -> Result<Config> {
        let mut root = toml::Value::try_from(config)?;
        let mut place = &mut root;
        for part in self.key.split('.') {
            let table = place.as_table_mut().context("there is no such key")?;
            place = table.entry(part).or_insert(toml::Table::new().into());
        }
        *place = value;
        let cause = |error: toml::de::Error| anyhow::anyhow!("{}", error.message());
        root.try_into().map_err(cause)
    }
}
