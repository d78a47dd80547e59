//! Reads a configuration from its file and the environment.

use super::{Config, ConfigError, MIB};
use crate::{
    names,
    text::{self, printable},
};
use config::{File, FileFormat, ValueKind};
use std::{env, path::Path};
use unicode_normalization::UnicodeNormalization;

/// Room for the most members, with the longest names, listed twice and saved as UTF-16.
const MAX_FILE_BYTES: u64 = 4 * MIB as u64;

const PREFIX: &str = "SNAPTREE_";

impl Config {
    /// Reads a TOML file, applies the `SNAPTREE_` variables to it, and validates the result.
    /// Relative paths start at the file's directory.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut variables = Vec::new();
        for (name, value) in env::vars_os() {
            let name = name.to_string_lossy().into_owned();
            if is_override(&name) {
                let value = value.into_string();
                let value = value.map_err(|_| ConfigError(format!("{name} is not UTF-8")))?;
                variables.push((name, value));
            }
        }
        // A table's variable, which is a mistake, then comes before those of its keys.
        variables.sort();
        Self::load_with(path, &variables)
    }

    pub(super) fn load_with(
        path: &Path,
        variables: &[(String, String)],
    ) -> Result<Self, ConfigError> {
        let in_file = |problem: String| ConfigError(format!("{}: {problem}", path.display()));
        let text =
            text::read(path, MAX_FILE_BYTES, None).map_err(|e| ConfigError(e.to_string()))?;
        check_file(&text).map_err(in_file)?;
        for variable in variables {
            check_variable(variable)?;
        }
        let mut config = merge(&text, variables).map_err(|e| in_file(explain(&e.to_string())))?;
        config.compose_accents();
        config.anchor_paths(path.parent().unwrap_or(Path::new("")));
        config.validate().map_err(|error| in_file(error.0))?;
        Ok(config)
    }

    /// Some systems save `ü` as `u` and an accent. It must name the same node everywhere.
    fn compose_accents(&mut self) {
        let parent = self.parent.iter_mut().map(|parent| &mut parent.name);
        let others = self
            .members
            .iter_mut()
            .chain(&mut self.initial_members)
            .chain(&mut self.children)
            .chain(self.peers.iter_mut().map(|peer| &mut peer.name))
            .chain(parent);
        for name in others.chain([&mut self.name, &mut self.cluster]) {
            *name = name.nfc().collect();
        }
    }

    fn anchor_paths(&mut self, directory: &Path) {
        let mut paths = Vec::from_iter(&mut self.data_dir);
        for listener in [
            &mut self.messaging,
            &mut self.admin,
            &mut self.links,
            &mut self.metrics,
        ] {
            paths.extend(&mut listener.token_file);
            paths.extend(listener.tokens.iter_mut().map(|grant| &mut grant.file));
            if let Some(tls) = &mut listener.tls {
                paths.extend([&mut tls.cert, &mut tls.key]);
                paths.extend(&mut tls.ca);
            }
        }
        let home = env::home_dir();
        // An empty path stays empty, for `validate` to refuse.
        for path in paths.into_iter().filter(|p| !p.as_os_str().is_empty()) {
            let literal = directory.join(&path);
            // A node may have its store in a directory that is really called `~`.
            let is_in_use =
                literal.is_file() || literal.read_dir().is_ok_and(|mut it| it.next().is_some());
            let at_home = home
                .as_ref()
                .zip(path.strip_prefix("~").ok())
                .filter(|_| !is_in_use);
            *path = at_home.map_or(literal, |(home, rest)| home.join(rest));
        }
    }
}

pub(super) fn is_override(variable: &str) -> bool {
    variable
        .strip_prefix(PREFIX)
        .is_some_and(|key| key != "BIN" && !key.starts_with("CLIENT_"))
}

fn merge(text: &str, variables: &[(String, String)]) -> Result<Config, config::ConfigError> {
    let mut builder = config::Config::builder().add_source(File::from_str(text, FileFormat::Toml));
    for (name, value) in variables {
        let key = name.strip_prefix(PREFIX).unwrap_or(name);
        let key = key.to_lowercase().replace("__", ".");
        if key == "peers" {
            // A list of tables, as the file would have it on one line.
            builder = builder.add_source(File::from_str(&peers_table(value)?, FileFormat::Toml));
            continue;
        }
        // Values stay text until their key's type is known, so that a node may be called `007`.
        let value: ValueKind = if matches!(key.as_str(), "members" | "initial_members" | "children")
            || key.ends_with(".allow_from")
        {
            let names = value.split(',').map(str::trim);
            Vec::from_iter(names.filter(|name| !name.is_empty())).into()
        } else {
            value.as_str().into()
        };
        builder = builder.set_override(key, value)?;
    }
    let merged = builder.build()?;
    let names_storage = merged.get_string("storage").is_ok();
    let mut config: Config = merged.try_deserialize()?;
    if config.data_dir.is_some() && !names_storage {
        let warning = "`data_dir` is set but `storage` is not, so nothing is stored; \
                       set `storage` to \"write\" or \"sync\", or to \"memory\" if that is meant";
        config.warnings.push(warning.to_owned());
    }
    Ok(config)
}

fn peers_table(value: &str) -> Result<String, config::ConfigError> {
    let value = if value.trim().is_empty() { "[]" } else { value };
    let peers = value.trim().parse::<toml::Value>().ok();
    let table = peers.map(|peers| toml::Table::from_iter([("peers".to_owned(), peers)]));
    let example = r#"write it as [{ name = "hub2", address = "hub2.example.org:7402" }]"#;
    (table.map(|it| it.to_string())).ok_or_else(|| config::ConfigError::Message(example.to_owned()))
}

/// Reads the file alone and strictly: `config` forgets lines, and would take `true` or `1.4` for 1.
fn check_file(text: &str) -> Result<(), String> {
    let Err(error) = toml::from_str::<Config>(text) else {
        return Ok(());
    };
    if error.message().starts_with("missing field") {
        // A variable may still supply it.
        return Ok(());
    }
    let offset = error.span().map_or(0, |span| span.start);
    let line = text.bytes().take(offset).filter(|&b| b == b'\n').count();
    let quoted = text.lines().nth(line).unwrap_or_default().trim();
    let quoted: String = quoted.chars().take(80).collect();
    Err(format!(
        "line {}: {}\n    {}",
        line + 1,
        explain(error.message()),
        printable(&quoted)
    ))
}

fn check_variable(variable: &(String, String)) -> Result<(), ConfigError> {
    match merge("", std::slice::from_ref(variable)).map_err(|error| error.to_string()) {
        Err(message) if !message.starts_with("missing") => Err(ConfigError(format!(
            "the environment variable {}: {}",
            printable(&variable.0),
            explain(&message)
        ))),
        _ => Ok(()),
    }
}

/// Rewords serde's messages for the person who wrote the file.
fn explain(message: &str) -> String {
    if message.starts_with("invalid socket address") {
        return "`listen` takes an IP address and a port, such as \"127.0.0.1:7400\"".to_owned();
    }
    let Some(rest) = message.strip_prefix("unknown field ") else {
        let plain = [
            ("invalid type: ", "found "),
            ("unknown variant", "unknown value"),
            ("missing field", "missing key"),
            ("a sequence", "a list, such as [\"a\", \"b\"]"),
            ("found sequence", "found a list"),
            ("found map", "found a table"),
            ("a boolean", "true or false"),
            ("path string", "a path in quotes"),
        ];
        let reworded = (plain.into_iter()).fold(message.to_owned(), |text, (from, to)| {
            text.replace(from, to)
        });
        return printable(&reworded);
    };
    let rest = rest.split(" for key ").next().unwrap_or(rest);
    let mut quoted = rest.split('`').skip(1).step_by(2);
    let key = quoted.next().unwrap_or_default();
    let known = Vec::from_iter(quoted);
    let advice = match names::near_matches(key, known.iter().copied()).first() {
        Some(near) => format!("did you mean `{near}`?"),
        None if is_top_level(key) => "it belongs above the first [table]".to_owned(),
        None => format!("the keys here are {}", known.join(", ")),
    };
    printable(&format!("unknown key `{key}`; {advice}"))
}

fn is_top_level(key: &str) -> bool {
    let alone = toml::Table::from_iter([(key.to_owned(), 0.into())]);
    !matches!(alone.try_into::<Config>(), Err(e) if e.message().starts_with("unknown field"))
}
