//! A tree as one folder for each host, with its config, its credentials and a systemd unit.

use super::{Deployment, HOME, site};
use crate::{
    certs::{self, Authority, SecretDir},
    cluster::Setting,
};
use anyhow::{Context, Result};
use snaptree_daemon::config::{Config, Kind, Parent, Peer};
use std::path::{Path, PathBuf};

const UNIT: &str = include_str!("../../../deploy/systemd/snaptree.service");
const INSTALLER: &str = include_str!("../../../deploy/systemd/install.sh");

pub(crate) struct Systemd {
    pub deployment: Deployment,
    /// By node. The first is where its neighbours dial it; without any, that is its label.
    pub hosts: Vec<(String, String)>,
    pub settings: Vec<Setting>,
}

impl Systemd {
    /// Gives each node with its folder. Keys and certificates that are there are kept.
    pub fn write(&self, out: &Path, secrets: &Path) -> Result<Vec<(String, PathBuf)>> {
        let configs = self.configs()?;
        let authority = Authority::open(SecretDir::ignored_by_git(secrets.into())?)?;
        let out = SecretDir::ignored_by_git(out.into())?;
        let write = |(node, config): (usize, Config)| {
            let home = SecretDir::create(out.path().join(self.deployment.label(node)), None)?;
            let hosts = Vec::from_iter(self.hosts_of(node));
            if !hosts.is_empty() || !authority.has_issued(&home)? {
                let days = certs::USUAL_DAYS;
                site::write_credentials(&authority, &config.name, &hosts, days, &home)?;
            }
            site::write_config(&config, &home)?;
            home.write_public("snaptree.service", UNIT)?;
            home.write_public("install.sh", INSTALLER)?;
            Ok((config.name, home.path().to_owned()))
        };
        configs.into_iter().enumerate().map(write).collect()
    }

    fn hosts_of(&self, node: usize) -> impl Iterator<Item = &str> {
        let name = &self.deployment.tree.names()[node];
        (self.hosts.iter().filter(move |it| it.0 == *name)).map(|it| it.1.as_str())
    }

    fn configs(&self) -> Result<Vec<Config>> {
        let (deployment, tree) = (&self.deployment, &self.deployment.tree);
        let mut configs = Vec::from_iter(tree.names().iter().map(|name| Config {
            cluster: deployment.name.clone(),
            initial_members: tree.names().to_vec(),
            data_dir: Some(HOME.into()),
            ..site::draft(name, true)
        }));
        for setting in &self.settings {
            setting.apply_to_all(&mut configs)?;
        }
        let addresses = Vec::from_iter(configs.iter().enumerate().map(|(node, config)| {
            let port = config.listen_address(Kind::Links).port();
            match self.hosts_of(node).next() {
                Some(host) if host.contains(':') => format!("[{host}]:{port}"),
                Some(host) => format!("{host}:{port}"),
                None => format!("{}:{port}", deployment.label(node)),
            }
        }));
        for (node, config) in configs.iter_mut().enumerate() {
            for other in deployment.dialled(node) {
                let (name, address) = (tree.names()[other].clone(), addresses[other].clone());
                match tree.parent(node) == Some(other) {
                    true => config.parent = Some(Parent { name, address }),
                    false => config.peers.push(Peer {
                        name,
                        address,
                        cost: None,
                    }),
                }
            }
            config.validate().with_context(|| config.name.clone())?;
        }
        Ok(configs)
    }
}
