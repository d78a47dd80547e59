//! Writes the files that run a tree in containers, or on hosts.
//!
//! A container's configuration is in its environment, so one file describes the cluster and
//! changing a node's settings replaces that node. Only `initial_members` is in a file, so that a
//! new site replaces no other.

pub(crate) mod compose;
pub(crate) mod kubernetes;
pub(crate) mod layout;
pub(crate) mod provision;
pub(crate) mod site;
pub(crate) mod systemd;

use crate::{certs, tree_args::Mesh};
use anyhow::{Result, ensure};
use snaptree_daemon::{
    config::{ANY_CHILD, Kind},
    names::host_label,
};
use snaptree_topology::Tree;

/// One argument lists every member, and Linux allows it 128 KiB.
const MAX_NODES: usize = 1000;
/// Kubernetes leaves a StatefulSet 52 characters, and a node's label may take 32.
const MAX_NAME_CHARS: usize = 19;
pub(crate) const LOCAL_IMAGE: &str = "snaptree:local";
/// The user and group, and their directory, as deploy/Dockerfile has them.
const USER: u32 = 10001;
const HOME: &str = "/var/lib/snaptree";
const MEMBERS_FILE: &str = "members.toml";
const HEADER: &str = "# Written by `snaptree deploy";

/// The variable that sets a key of a node's configuration, and its value.
type Setting = (String, String);

/// A tree, and the names under which it runs.
pub(crate) struct Deployment {
    tree: Tree,
    /// Each as (the node that is dialled, the one that dials), the tree's first.
    links: Vec<(usize, usize)>,
    name: String,
    image: Option<String>,
}

impl Deployment {
    pub fn new(mesh: Mesh, name: String, image: Option<String>) -> Result<Self> {
        let (links, tree) = (mesh.links(), mesh.tree);
        let nodes = tree.len();
        ensure!(
            nodes <= MAX_NODES,
            "the tree has {nodes} nodes; the most to deploy is {MAX_NODES}"
        );
        ensure!(
            name.len() <= MAX_NAME_CHARS && host_label(&name) == name,
            "--name {name:?}: use at most {MAX_NAME_CHARS} lower-case letters, digits and single \
             hyphens, starting with a letter"
        );
        if let Some(image) = &image {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-/:@".contains(c);
            ensure!(
                image.starts_with(char::is_alphanumeric) && image.chars().all(is_allowed),
                "--image {image:?} is not an image's name"
            );
        }
        Ok(Self {
            tree,
            links,
            name,
            image,
        })
    }

    /// The nodes that `node` dials, its parent first.
    fn dialled(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links
            .iter()
            .filter(move |it| it.1 == node)
            .map(|it| it.0)
    }

    fn diallers(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links
            .iter()
            .filter(move |it| it.0 == node)
            .map(|it| it.1)
    }

    fn label(&self, node: usize) -> String {
        host_label(&self.tree.names()[node])
    }

    /// The container or Service, which is also the name that others resolve.
    fn host(&self, node: usize) -> String {
        format!("{}-{}", self.name, self.label(node))
    }

    /// What every node is told, wherever it runs. `secrets` is the directory of its key.
    fn shared_settings(&self, secrets: &str, any_address: &str) -> Vec<Setting> {
        let mut settings = vec![
            setting("cluster", &self.name),
            setting("children", ANY_CHILD),
            setting("storage", "sync"),
            setting("data_dir", format!("{HOME}/data")),
        ];
        for kind in [Kind::Messaging, Kind::Admin, Kind::Links, Kind::Metrics] {
            let everywhere = format!("{any_address}:{}", kind.usual_port());
            settings.push(setting(&format!("{kind}.listen"), everywhere));
        }
        settings.extend(tls_settings(Kind::Links, secrets));
        settings.extend([
            setting("links.tls.ca", format!("{secrets}/{}", certs::CA)),
            setting(
                "admin.token_file",
                format!("{secrets}/{}", certs::ADMIN_TOKEN),
            ),
            setting("metrics.allow_insecure", true),
        ]);
        settings
    }

    fn own_settings(&self, node: usize) -> Vec<Setting> {
        let names = self.tree.names();
        let mut settings = vec![setting("name", &names[node])];
        let address = |other| format!("{}:{}", self.host(other), Kind::Links.usual_port());
        let parent = self.tree.parent(node);
        if let Some(parent) = parent {
            settings.push(setting("parent.name", &names[parent]));
            settings.push(setting("parent.address", address(parent)));
        }
        let peer = |it: usize| {
            format!(
                "{{name = {}, address = {}}}",
                quoted(&names[it]),
                quoted(address(it))
            )
        };
        let peers = Vec::from_iter(
            self.dialled(node)
                .filter(|&it| Some(it) != parent)
                .map(peer),
        );
        if !peers.is_empty() {
            settings.push(setting("peers", format!("[{}]", peers.join(", "))));
        }
        settings
    }
}

/// The text of [`MEMBERS_FILE`].
fn initial_members(names: &[String]) -> String {
    format!(
        "initial_members = [{}]\n",
        Vec::from_iter(names.iter().map(quoted)).join(", ")
    )
}

fn setting(key: &str, value: impl ToString) -> Setting {
    let variable = format!("SNAPTREE_{}", key.to_uppercase().replace('.', "__"));
    (variable, value.to_string())
}

fn tls_settings(kind: Kind, secrets: &str) -> [Setting; 2] {
    [("cert", certs::CERT), ("key", certs::KEY)]
        .map(|(key, file)| setting(&format!("{kind}.tls.{key}"), format!("{secrets}/{file}")))
}

/// A YAML string, whatever it holds: bare, `no` and `007` would be something else.
fn quoted(text: impl AsRef<str>) -> String {
    serde_json::Value::from(text.as_ref()).to_string()
}

/// One line per item, each after a line break and `indent` blanks.
fn lines(indent: usize, items: impl IntoIterator<Item = String>) -> String {
    let indented = items
        .into_iter()
        .map(|item| format!("\n{:indent$}{item}", ""));
    indented.collect()
}
