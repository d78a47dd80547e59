//! What a node may be called, and how that name is written where fewer characters are allowed.

use ring::digest::{SHA256, digest};

/// The longest node or cluster name, in bytes of UTF-8.
pub const MAX_NAME_BYTES: usize = 63;

/// Leaves room for the prefixes and suffixes that Compose and Kubernetes add.
const MAX_LABEL_BYTES: usize = 32;

/// Whether `c` may stand in a name. None of these means anything to a shell, a path or a terminal.
pub fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '-' | '_' | '.')
}

/// Says why `name` cannot name a node or a cluster.
pub fn check(name: &str) -> Result<(), String> {
    if name.len() > MAX_NAME_BYTES {
        let length = name.len();
        return Err(format!(
            "a name has {length} bytes; the most is {MAX_NAME_BYTES}"
        ));
    }
    if !name.starts_with(char::is_alphanumeric) {
        return Err(format!(
            "the name {name:?} must start with a letter or a digit"
        ));
    }
    match name.chars().find(|&c| !is_name_char(c)) {
        Some(c) => Err(format!(
            "the name {name:?} holds {c:?}; use letters, digits, '-', '_' and '.'"
        )),
        None => Ok(()),
    }
}

/// The name as a DNS label, for certificates, containers and directories.
///
/// A name that is one already stays as it is. Any other gets a hash after `--`, which no
/// unchanged name holds, so that names differing only in case or accents stay distinct.
pub fn host_label(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if name.len() <= MAX_LABEL_BYTES
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.ends_with(is_plain)
        && name.chars().all(|c| is_plain(c) || c == '-')
        && !name.contains("--")
    {
        return name.to_owned();
    }
    let lower = name.to_ascii_lowercase();
    let mut stem: String = lower.chars().filter(|&c| is_plain(c)).take(16).collect();
    // DNS keeps two letters before `--` for encodings such as `xn--`.
    if stem.len() < 3 || stem.starts_with(|c: char| c.is_ascii_digit()) {
        stem.insert_str(0, "node");
    }
    let hash = digest(&SHA256, name.as_bytes());
    let hex: String = hash
        .as_ref()
        .iter()
        .take(5)
        .map(|b| format!("{b:02x}"))
        .collect();
    format!("{stem}--{hex}")
}

/// Up to three of `known` that `name` may be a slip for, nearest first.
pub fn near_matches<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let wanted: String = name.to_lowercase().chars().take(MAX_NAME_BYTES).collect();
    let tolerance = (wanted.chars().count() / 3).max(2);
    let mut near: Vec<_> = known
        .into_iter()
        .map(|other| (strsim::osa_distance(&wanted, &other.to_lowercase()), other))
        .filter(|&(distance, _)| distance <= tolerance)
        .collect();
    near.sort_unstable();
    near.into_iter().take(3).map(|(_, other)| other).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_mean_something_elsewhere_are_refused() {
        for bad in [
            "",
            "..",
            "-rf",
            "a/b",
            "a b",
            "a\u{1b}[2J",
            "$(x)",
            &"n".repeat(64),
        ] {
            assert!(check(bad).is_err(), "{bad:?}");
        }
        for good in ["n0", "Zürich", "M._Losinj", "7", "東京"] {
            assert_eq!(check(good), Ok(()));
        }
    }

    #[test]
    fn labels_are_distinct_dns_labels() {
        assert_eq!(host_label("site-1"), "site-1");
        let names = [
            "zurich",
            "Zurich",
            "Zürich",
            "zu_rich",
            "7",
            "東京",
            &"n".repeat(63),
        ];
        let labels: std::collections::BTreeSet<_> = names.map(host_label).into();
        assert_eq!(labels.len(), names.len());
        for label in labels {
            assert!(
                label.len() <= MAX_LABEL_BYTES && label.is_ascii(),
                "{label}"
            );
            assert!(
                label.starts_with(|c: char| c.is_ascii_lowercase()),
                "{label}"
            );
        }
    }

    #[test]
    fn near_matches_ignore_case_and_far_names() {
        assert_eq!(near_matches("zagerb", ["Split", "Zagreb"]), ["Zagreb"]);
    }
}
