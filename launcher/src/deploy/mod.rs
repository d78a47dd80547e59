//! Writes the files that run a tree in containers.
//!
//! A container's whole configuration is in its environment, so one file describes the cluster
//! and changing a node's settings replaces that node.

pub(crate) mod compose;
pub(crate) mod kubernetes;
pub(crate) mod provision;

use crate::certs;
use anyhow::{Result, ensure};
use snaptree_daemon::{config::Kind, names::host_label};
use snaptree_topology::Tree;

/// Each node's environment lists every member, and Linux allows a variable 128 KiB.
const MAX_NODES: usize = 1000;
/// Kubernetes leaves a StatefulSet 52 characters, and a node's label may take 32.
const MAX_NAME_CHARS: usize = 19;
pub(crate) const LOCAL_IMAGE: &str = "snaptree:local";
/// The user and group, and their directory, as deploy/Dockerfile has them.
const USER: u32 = 10001;
const HOME: &str = "/var/lib/snaptree";
const HEADER: &str = "# Written by `snaptree deploy";

/// The variable that sets a key of a node's configuration, and its value.
type Setting = (String, String);

/// A tree, and the names under which it runs.
pub(crate) struct Deployment {
    tree: Tree,
    name: String,
    image: Option<String>,
}

impl Deployment {
    pub fn new(tree: Tree, name: String, image: Option<String>) -> Result<Self> {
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
        Ok(Self { tree, name, image })
    }

    fn label(&self, node: usize) -> String {
        host_label(&self.tree.names()[node])
    }

    /// The container or Service, which is also the name that others resolve.
    fn host(&self, node: usize) -> String {
        format!("{}-{}", self.name, self.label(node))
    }

    /// What every node is told, wherever it runs. `secrets` is the directory of its key.
    fn shared_settings(&self, secrets: &str) -> Vec<Setting> {
        let mut settings = vec![
            setting("cluster", &self.name),
            setting("members", self.tree.names().join(",")),
            setting("storage", "sync"),
            setting("data_dir", format!("{HOME}/data")),
        ];
        for kind in [Kind::Messaging, Kind::Admin, Kind::Links, Kind::Metrics] {
            let everywhere = format!("0.0.0.0:{}", kind.usual_port());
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
        if let Some(parent) = self.tree.parent(node) {
            let address = format!("{}:{}", self.host(parent), Kind::Links.usual_port());
            settings.push(setting("parent.name", &names[parent]));
            settings.push(setting("parent.address", address));
        }
        let children = Vec::from_iter(self.tree.children(node).iter().map(|&c| &*names[c]));
        if !children.is_empty() {
            settings.push(setting("children", children.join(",")));
        }
        settings
    }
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
