//! Turns labels into distinct, usable names.

use snaptree_text::names::{self, MAX_NAME_BYTES, is_name_char};
use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use unicode_normalization::UnicodeNormalization;

/// A label without the differences that a reader cannot see: blanks, and how accents are encoded.
pub(crate) fn tidy(label: &str) -> String {
    let is_invisible = |c| {
        matches!(
            c,
            '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}'
        )
    };
    let composed: String = label.chars().filter(|&c| !is_invisible(c)).nfc().collect();
    composed.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The text of a label that is HTML, as yEd's may be.
pub(crate) fn without_markup(label: &str) -> Cow<'_, str> {
    if !(label.trim_start().get(..6)).is_some_and(|start| start.eq_ignore_ascii_case("<html>")) {
        return label.into();
    }
    let mut text = String::new();
    for (tag, after) in label.split('<').filter_map(|part| part.split_once('>')) {
        let name = tag
            .trim_start_matches('/')
            .split([' ', '/'])
            .next()
            .unwrap_or(tag);
        let is_any_of = |names: &[&str]| names.iter().any(|it| it.eq_ignore_ascii_case(name));
        text.extend(is_any_of(&["br", "p", "div", "td", "li"]).then_some(' '));
        text.extend((!is_any_of(&["style", "title"])).then_some(after));
    }
    html_escape::decode_html_entities(&text).into_owned().into()
}

/// One name per label. A label that is a name already keeps it, the first time that it occurs.
pub(crate) fn assign(labels: &[&str]) -> Vec<String> {
    let mut taken = HashSet::new();
    let keeps: Vec<bool> = labels
        .iter()
        .map(|&label| names::check(label).is_ok() && taken.insert(label.to_owned()))
        .collect();
    // Counting on from the last suffix keeps a file of equal labels linear.
    let mut last_suffix = HashMap::new();
    let mut rename = |label| {
        let stem = stem(label);
        let mut name = cut(&stem, MAX_NAME_BYTES).to_owned();
        let short = cut(&stem, MAX_NAME_BYTES - "_1000000".len());
        let suffix = last_suffix.entry(short.to_owned()).or_insert(1);
        while !taken.insert(name.clone()) {
            *suffix += 1;
            name = format!("{short}_{suffix}");
        }
        name
    };
    let name = |(&label, keeps): (_, bool)| {
        if keeps {
            String::from(label)
        } else {
            rename(label)
        }
    };
    labels.iter().zip(keeps).map(name).collect()
}

fn stem(label: &str) -> String {
    let label = label.trim_start_matches(|c: char| !c.is_alphanumeric());
    let words = label.split(|c| !is_name_char(c)).filter(|w| !w.is_empty());
    match words.collect::<Vec<_>>().join("_") {
        stem if stem.is_empty() => "node".to_owned(),
        stem => stem,
    }
}

fn cut(text: &str, most_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(most_bytes)]
}
