//! The folder from which one node starts on a machine of its own.

use crate::{
    certs::{self, Authority, SecretDir},
    client::{Directory, Entry},
    cluster,
};
use anyhow::Result;
use snaptree_daemon::config::{ANY_CHILD, Config, Kind, StorageMode, Tls};
use std::net::{Ipv4Addr, SocketAddr};

pub(crate) const CONFIG: &str = "node.toml";

/// Its paths start at the folder, so that it can be put anywhere.
pub(crate) fn draft(name: &str, has_credentials: bool) -> Config {
    let mut config = Config {
        name: name.to_owned(),
        children: vec![ANY_CHILD.to_owned()],
        storage: StorageMode::Sync,
        data_dir: Some("data".into()),
        ..Config::default()
    };
    let at = |ip: Ipv4Addr, kind: Kind| Some(SocketAddr::from((ip, kind.usual_port())));
    config.messaging.listen = at(Ipv4Addr::LOCALHOST, Kind::Messaging);
    config.admin.listen = at(Ipv4Addr::LOCALHOST, Kind::Admin);
    config.admin.faults = Some(false);
    config.links.allow_insecure = !has_credentials;
    if has_credentials {
        config.messaging.token_file = Some(certs::MESSAGING_TOKEN.into());
        config.admin.token_file = Some(certs::ADMIN_TOKEN.into());
        config.links.listen = at(Ipv4Addr::UNSPECIFIED, Kind::Links);
        config.links.tls = Some(Tls {
            cert: certs::CERT.into(),
            key: certs::KEY.into(),
            ca: Some(certs::CA.into()),
        });
    }
    config
}

pub(crate) fn write_credentials(
    authority: &Authority,
    name: &str,
    hosts: &[&str],
    days: u16,
    home: &SecretDir,
) -> Result<()> {
    authority.issue(name, hosts, days, home)?;
    authority.share_token(certs::ADMIN_TOKEN, home)?;
    authority.share_token(certs::MESSAGING_TOKEN, home)
}

/// The config, and a `cluster.json` for commands on that machine.
pub(crate) fn write_config(config: &Config, home: &SecretDir) -> Result<()> {
    home.write_public(CONFIG, &changes_only(config)?)?;
    let entry = Entry {
        config: None,
        data_dir: None,
        ..cluster::entry(config, CONFIG.into())?
    };
    let directory = Directory {
        nodes: [(config.name.clone(), entry)].into(),
        ..Directory::default()
    };
    directory.write(home.path())
}

/// TOML without the keys that have their defaults.
fn changes_only(config: &Config) -> Result<String> {
    fn prune(table: &mut toml::Table, defaults: &toml::Table) {
        table.retain(|key, value| defaults.get(key) != Some(value));
        for (key, value) in table {
            if let (Some(table), Some(toml::Value::Table(defaults))) =
                (value.as_table_mut(), defaults.get(key))
            {
                prune(table, defaults);
            }
        }
    }
    let mut table = toml::Table::try_from(config)?;
    prune(&mut table, &toml::Table::try_from(Config::default())?);
    Ok(toml::to_string(&table)?)
}
