//! Fills a Compose cluster's volumes with its secrets, before the nodes start.

use super::{MEMBERS_FILE, USER, compose, initial_members};
use crate::{
    certs::{self, Authority, SecretDir},
    client::{Access, Directory, Entry},
};
use anyhow::Result;
use snaptree_daemon::{config::Kind, names};
use std::path::Path;

/// Keys and the token are made once. Certificates are renewed each time.
pub(crate) fn run(cluster: &str, nodes: &[String]) -> Result<()> {
    let volumes = Path::new(compose::VOLUMES);
    let authority = Authority::open(SecretDir::create(volumes.join("authority"), None)?)?;
    let mut directory = Directory {
        access: Access {
            admin_token_file: Some(certs::ADMIN_TOKEN.into()),
            ..Access::default()
        },
        ..Directory::default()
    };
    for node in nodes {
        names::check(node).map_err(anyhow::Error::msg)?;
        let label = names::host_label(node);
        let volume = SecretDir::create(volumes.join("nodes").join(&label), Some(USER))?;
        let secrets = SecretDir::create(volume.path().join("secrets"), Some(USER))?;
        authority.issue(node, &[], certs::MAX_DAYS, &secrets)?;
        authority.share_token(certs::ADMIN_TOKEN, &secrets)?;
        volume.write_public(MEMBERS_FILE, &initial_members(nodes))?;
        let address = |kind: Kind| format!("{cluster}-{label}:{}", kind.usual_port());
        let entry = Entry {
            address: address(Kind::Messaging),
            admin_address: address(Kind::Admin),
            ..Entry::default()
        };
        directory.nodes.insert(node.clone(), entry);
    }
    let dashboard = SecretDir::create(volumes.join("dashboard"), Some(USER))?;
    authority.share_token(certs::ADMIN_TOKEN, &dashboard)?;
    directory.write(dashboard.path())
}
