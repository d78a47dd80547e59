//! Why there is no tree.

use snaptree_text::text::{TextError, printable};
use std::fmt;

/// A refusal, with the file and the line where there are any. It is safe to print.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    file: Option<String>,
    line: Option<usize>,
    cause: String,
}

impl Error {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self::at(None, cause)
    }

    pub(crate) fn at(line: impl Into<Option<usize>>, cause: impl Into<String>) -> Self {
        Self {
            file: None,
            line: line.into(),
            cause: cause.into(),
        }
    }

    pub(crate) fn and(mut self, more: &str) -> Self {
        self.cause += more;
        self
    }

    pub(crate) fn in_file(self, file: &str) -> Self {
        let file = Some(file.to_owned());
        Self { file, ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}: ", printable(file))?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&printable(&shortened(&self.cause, 2000)))
    }
}

impl std::error::Error for Error {}

impl From<TextError> for Error {
    fn from(error: TextError) -> Self {
        Self::new(match error.likely_encoding() {
            Some(encoding) => format!("{error}, or pass --encoding {encoding}"),
            None => error.to_string(),
        })
    }
}

/// Some of a file's text, quoted and short enough for a message.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", shortened(text, 80))
}

pub(crate) fn shortened(text: &str, most_chars: usize) -> String {
    match text.char_indices().nth(most_chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Joins `items`, leaving out the middle of a long list.
pub(crate) fn listed(items: &[&str], separator: &str) -> String {
    const AT_EACH_END: usize = 12;
    if items.len() <= 2 * AT_EACH_END + 1 {
        return items.join(separator);
    }
    let gap = format!("({} more)", items.len() - 2 * AT_EACH_END);
    let (first, last) = (&items[..AT_EACH_END], &items[items.len() - AT_EACH_END..]);
    [first, &[&gap], last].concat().join(separator)
}
