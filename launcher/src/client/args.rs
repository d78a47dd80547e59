//! The flags by which a command finds nodes.

use super::{Access, Directory, Node, Nodes};
use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use snaptree_daemon::names;
use std::{
    env,
    path::{Path, PathBuf},
};

pub(super) const HEADING: &str = "Finding nodes";
const DEFAULT_DIR: &str = ".snaptree";

/// `--dir`, for commands that need a cluster's directory.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct DirArgs {
    /// The cluster's directory [default: .snaptree] [env: SNAPTREE_CLIENT_DIR]
    #[arg(long, global = true, value_name = "DIR", help_heading = HEADING)]
    dir: Option<PathBuf>,
}

/// A cluster's directory, or nodes by address. Flags win over variables.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ClusterArgs {
    #[command(flatten)]
    dir: DirArgs,
    /// A node's Messaging listener, in place of --dir; repeat it for more nodes
    /// [env: SNAPTREE_CLIENT_ADDRESS]
    #[arg(long, global = true, value_name = "HOST:PORT", value_delimiter = ',')]
    #[arg(conflicts_with = "dir", help_heading = HEADING)]
    address: Vec<String>,
    /// A node's Admin listener, in the same order as --address
    /// [env: SNAPTREE_CLIENT_ADMIN_ADDRESS]
    #[arg(long, global = true, value_name = "HOST:PORT", value_delimiter = ',')]
    #[arg(conflicts_with = "dir", help_heading = HEADING)]
    admin_address: Vec<String>,
    #[command(flatten)]
    access: Access,
    /// With an address and TLS: the node whose certificate to expect
    /// [default: that of --from or --at, or else the host's]
    #[arg(long, value_name = "NAME", env = "SNAPTREE_CLIENT_TLS_NAME")]
    #[arg(global = true, help_heading = HEADING)]
    tls_name: Option<String>,
}

impl DirArgs {
    pub fn path(&self) -> PathBuf {
        let variable = || env::var_os("SNAPTREE_CLIENT_DIR").filter(|dir| !dir.is_empty());
        let given = self.dir.clone().or_else(|| variable().map(PathBuf::from));
        given.unwrap_or_else(|| DEFAULT_DIR.into())
    }
}

impl ClusterArgs {
    /// Every node. Those given by address are asked for their names, where `Admin` answers.
    pub async fn nodes(&self) -> Result<Nodes> {
        let listed = self.unasked()?;
        if listed.dir().is_some() {
            return Ok(listed);
        }
        let named = listed.iter().map(|node| async {
            let node = node.clone();
            match node.status().await {
                Ok(status) if names::check(&status.name).is_ok() => node.renamed(&status.name),
                _ => node,
            }
        });
        Ok(Nodes::new(join_all(named).await, None))
    }

    /// The node that `flag` names. The name may be left out where only one node is given.
    pub async fn node(&self, name: Option<&str>, flag: &str) -> Result<Node> {
        let Some(name) = name else {
            return match &*self.unasked()? {
                [only] => Ok(only.clone()),
                many => bail!("choose a node, as in `{flag} {}`", many[0].name()),
            };
        };
        let tls_name = Some(self.tls_name.as_deref().unwrap_or(name).to_owned());
        let nodes = Self {
            tls_name,
            ..self.clone()
        }
        .nodes()
        .await?;
        match &*nodes {
            // Messaging alone cannot say who it is, so the name is taken on trust.
            [only] if names::check(only.name()).is_err() => {
                names::check(name).map_err(anyhow::Error::msg)?;
                Ok(only.clone().renamed(name))
            }
            _ => nodes.get(name).cloned().with_context(|| flag.to_owned()),
        }
    }

    /// Like [`Self::nodes`], but with no call made: an address stands in for each unknown name.
    pub fn unasked(&self) -> Result<Nodes> {
        let (messaging, admin) = self.addresses();
        if messaging.is_empty() && admin.is_empty() {
            return Nodes::in_dir_with(&self.dir.path(), &self.access);
        }
        ensure!(
            messaging.is_empty() || admin.is_empty() || messaging.len() == admin.len(),
            "give one --admin-address for each --address, in the same order"
        );
        let tls_name = self.tls_name.as_deref().map(certificate_name);
        let nodes = (0..messaging.len().max(admin.len())).map(|i| {
            let pair = (
                messaging.get(i).map(String::as_str),
                admin.get(i).map(String::as_str),
            );
            let name = pair.0.or(pair.1).unwrap_or_default();
            Node::new(name, pair, &self.access, tls_name.as_deref())
        });
        Ok(Nodes::new(nodes.collect::<Result<_>>()?, None))
    }

    /// Whether a flag, a variable or the usual directory names any node.
    pub(crate) fn is_given(&self) -> bool {
        let path = self.dir.path();
        self.addresses() != Default::default()
            || path != Path::new(DEFAULT_DIR)
            || Directory::path(&path).exists()
    }

    fn addresses(&self) -> (Vec<String>, Vec<String>) {
        if self.dir.dir.is_some() || !self.address.is_empty() || !self.admin_address.is_empty() {
            return (self.address.clone(), self.admin_address.clone());
        }
        let list = |variable| {
            let value = env::var(variable).unwrap_or_default();
            let items = value.split(',').map(str::trim).filter(|a| !a.is_empty());
            items.map(str::to_owned).collect()
        };
        (
            list("SNAPTREE_CLIENT_ADDRESS"),
            list("SNAPTREE_CLIENT_ADMIN_ADDRESS"),
        )
    }
}

/// Host names, and labels that `host_label` has made already, stay as they are.
fn certificate_name(name: &str) -> String {
    let is_host_char = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
    if name.chars().all(is_host_char) && (name.contains('.') || name.contains("--")) {
        name.to_owned()
    } else {
        names::host_label(name)
    }
}
