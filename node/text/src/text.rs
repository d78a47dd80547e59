//! Decodes text files as people save them. It never guesses a code page.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

/// How far into a file its encoding may be declared.
const DECLARATION_BYTES: usize = 1024;

/// Why a file could not be read as text.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", printable(&path.to_string_lossy()))]
pub struct TextError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("{0}")]
    Io(io::Error),
    #[error("the file is larger than the limit of {0} bytes")]
    TooLarge(u64),
    #[error("{0:?} is not a known encoding; try utf-8, utf-16le, windows-1252 or shift_jis")]
    UnknownEncoding(String),
    #[error("this is an archive or a workbook, not text; unpack it, or save it as text or CSV")]
    Archive,
    #[error("line {0} holds a NUL byte, so this is not a text file")]
    Binary(usize),
    #[error("line {line} is not valid {encoding}")]
    Malformed { line: usize, encoding: &'static str },
    #[error(
        "line {line} is not UTF-8, and the file does not name its encoding. As {guess} it reads \
         {reading:?}. Save the file as UTF-8, or give it the first line `# encoding: {guess}`"
    )]
    CodePage {
        line: usize,
        guess: &'static str,
        reading: String,
        lossy: Box<str>,
    },
}

impl TextError {
    /// If only its code page is unknown: the text, with U+FFFD for what cannot be read.
    pub fn lossy_text(&self) -> Option<&str> {
        match &self.problem {
            Problem::CodePage { lossy, .. } => Some(lossy),
            _ => None,
        }
    }

    /// The likeliest encoding, if naming one is what it takes to read the file.
    pub fn likely_encoding(&self) -> Option<&'static str> {
        match self.problem {
            Problem::CodePage { guess, .. } => Some(guess),
            _ => None,
        }
    }
}

/// Reads at most `max_bytes` as text, with `\n` for every line end and no byte-order mark.
///
/// The encoding is the first of: a byte-order mark; `encoding`; UTF-16 or UTF-32 by their zero
/// bytes; UTF-8; what the file declares (`# encoding: X`, XML's `encoding`, DOT's `charset`).
/// Bytes of an unknown code page are accepted in `#` comments only, where they become U+FFFD.
pub fn read(path: &Path, max_bytes: u64, encoding: Option<&str>) -> Result<String, TextError> {
    read_bytes(path, max_bytes)
        .and_then(|bytes| decode(&bytes, encoding))
        .map_err(|problem| TextError {
            path: path.to_owned(),
            problem,
        })
}

/// `text` with everything that a terminal would act on written as an escape.
pub fn printable(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(escape).collect()
}

fn read_bytes(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    // A pipe has no size to check beforehand.
    File::open(path)
        .and_then(|file| {
            file.take(max_bytes.saturating_add(1))
                .read_to_end(&mut bytes)
        })
        .map_err(Problem::Io)?;
    if bytes.len() as u64 > max_bytes {
        return Err(Problem::TooLarge(max_bytes));
    }
    Ok(bytes)
}

#[derive(Clone, Copy)]
enum Charset {
    Standard(&'static Encoding),
    /// The WHATWG standard, and so `encoding_rs`, leaves UTF-32 out.
    Utf32(fn([u8; 4]) -> u32),
}

const UTF_32LE: Charset = Charset::Utf32(u32::from_le_bytes);
const UTF_32BE: Charset = Charset::Utf32(u32::from_be_bytes);

impl Charset {
    fn named(label: &str) -> Result<Self, Problem> {
        let lower = label.to_ascii_lowercase();
        let standard = match lower.replace(['-', '_'], "").as_str() {
            "utf32" | "utf32le" => return Ok(UTF_32LE),
            "utf32be" => return Ok(UTF_32BE),
            "utf16le" => "utf-16le",
            "utf16be" => "utf-16be",
            "latin1" => "latin1",
            "macroman" => "macintosh",
            "cp932" => "shift_jis",
            _ => &lower,
        };
        Encoding::for_label_no_replacement(standard.as_bytes())
            .map(Self::Standard)
            .ok_or_else(|| Problem::UnknownEncoding(label.to_owned()))
    }

    fn marked(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0xff, 0xfe, 0, 0, ..] => Some(UTF_32LE),
            [0, 0, 0xfe, 0xff, ..] => Some(UTF_32BE),
            _ => Encoding::for_bom(bytes).map(|(encoding, _)| Self::Standard(encoding)),
        }
    }

    /// Blanks, digits and line ends show where a wide encoding keeps its zero bytes.
    fn wide(bytes: &[u8]) -> Option<Self> {
        if !bytes.contains(&0) {
            return None;
        }
        let zeros = |at: usize| {
            bytes
                .iter()
                .skip(at)
                .step_by(2)
                .filter(|&&b| b == 0)
                .count()
        };
        let (even, odd) = (zeros(0), zeros(1));
        let utf16 = if odd > even { UTF_16LE } else { UTF_16BE };
        let is_lopsided = even.max(odd) > 2 * even.min(odd) && even.max(odd) > bytes.len() / 32;
        [UTF_32LE, UTF_32BE]
            .into_iter()
            .find(|charset| charset.decode(bytes).is_ok())
            .or(is_lopsided.then_some(Self::Standard(utf16)))
    }

    fn decode(self, bytes: &[u8]) -> Result<String, Problem> {
        let mut text = String::new();
        let (is_whole, encoding) = match self {
            Self::Standard(encoding) => {
                let mut decoder = encoding.new_decoder_without_bom_handling();
                let most = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
                text.reserve(most.unwrap_or_default());
                let (end, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
                (end == DecoderResult::InputEmpty, encoding.name())
            }
            Self::Utf32(number) => {
                let (units, rest) = bytes.as_chunks();
                text.extend(units.iter().map_while(|&unit| char::from_u32(number(unit))));
                let is_whole = rest.is_empty() && text.chars().count() == units.len();
                (is_whole, "UTF-32")
            }
        };
        if is_whole {
            return Ok(text);
        }
        let line = line_after(&text);
        Err(Problem::Malformed { line, encoding })
    }
}

fn decode(bytes: &[u8], encoding: Option<&str>) -> Result<String, Problem> {
    let chosen = encoding.map(Charset::named).transpose()?;
    let archives: [&[u8]; 3] = [b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"];
    if archives.iter().any(|magic| bytes.starts_with(magic)) {
        return Err(Problem::Archive);
    }
    let charset = Charset::marked(bytes).or(chosen);
    let text = match charset.or_else(|| Charset::wide(bytes)) {
        Some(charset) => charset.decode(bytes)?,
        None => decode_unmarked(bytes)?,
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(Problem::Binary(line_after(before)));
    }
    // Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
    let text = unix_lines(text.trim_end_matches('\x1a'));
    Ok(text.replace('\u{feff}', ""))
}

fn decode_unmarked(bytes: &[u8]) -> Result<String, Problem> {
    // Text in a code page is next to never valid UTF-8, but editors do leave stale declarations.
    if let Ok(text) = str::from_utf8(bytes) {
        return Ok(text.to_owned());
    }
    let lossy = unix_lines(&String::from_utf8_lossy(bytes));
    if bytes.contains(&0) {
        return Ok(lossy);
    }
    if let Some(label) = declared_encoding(&lossy)
        && let Charset::Standard(declared) = Charset::named(&label)?
        && declared.is_ascii_compatible()
        && declared != UTF_8
    {
        return Charset::Standard(declared).decode(bytes);
    }
    let is_damaged = |line: &str| before_comment(line).contains(char::REPLACEMENT_CHARACTER);
    let Some(index) = lossy.lines().position(is_damaged) else {
        return Ok(lossy);
    };
    let mut detector = chardetng::EncodingDetector::new();
    let start = bytes.iter().position(|b| !b.is_ascii()).unwrap_or(0);
    let sample = &bytes[start.saturating_sub(16)..bytes.len().min(start + 65_536)];
    detector.feed(sample, false);
    let guess = detector.guess(None, false);
    let guessed = unix_lines(&guess.decode_without_bom_handling(bytes).0);
    let reading = guessed.lines().nth(index).unwrap_or_default().trim();
    Err(Problem::CodePage {
        line: index + 1,
        guess: guess.name(),
        reading: reading.chars().take(80).collect(),
        lossy: lossy.replace('\u{feff}', "").into(),
    })
}

/// Finds `coding: X` in a comment or an XML declaration, or DOT's `charset=X`.
fn declared_encoding(text: &str) -> Option<String> {
    let head = text[..text.floor_char_boundary(DECLARATION_BYTES)].to_ascii_lowercase();
    head.lines().find_map(|line| {
        let is_preamble = ["#", "//", "<?xml"].iter().any(|s| line.starts_with(s));
        let (_, rest) = line.split_once(if is_preamble { "coding" } else { "charset" })?;
        let value = rest.trim_start().strip_prefix([':', '='])?;
        let value = value.trim_start_matches([' ', '"', '\'']);
        let is_label = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
        value.split(|c| !is_label(c)).next().map(str::to_owned)
    })
}

/// The part of a line that is not surely a comment.
fn before_comment(line: &str) -> &str {
    if line.trim_start().starts_with('#') {
        return "";
    }
    let is_quoted = |code: &str| {
        ['"', '\'']
            .iter()
            .any(|&q| code.matches(q).count() % 2 == 1)
    };
    match line.split_once(" # ") {
        Some((code, _)) if !is_quoted(code) => code,
        _ => line,
    }
}

fn unix_lines(text: &str) -> String {
    // Python's csv module writes the first of these on Windows.
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
    text.replace('\r', "\n")
}

fn line_after(text: &str) -> usize {
    unix_lines(text).matches('\n').count() + 1
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn unicode_forms(text: &str) -> [Vec<u8>; 5] {
        [
            text.as_bytes().to_vec(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
            text.chars()
                .flat_map(|c| u32::from(c).to_be_bytes())
                .collect(),
        ]
    }

    fn refusal(bytes: &[u8], encoding: Option<&str>) -> String {
        decode(bytes, encoding).unwrap_err().to_string()
    }

    #[test]
    fn every_unicode_form_and_line_end_gives_the_same_text() {
        for clean in ["a b\n", "Zürich 東京\nÅs 😀\n"] {
            for mark in ["", "\u{feff}"] {
                for end in ["\n", "\r\n", "\r", "\r\r\n"] {
                    for bytes in unicode_forms(&format!("{mark}{}", clean.replace('\n', end))) {
                        assert_eq!(decode(&bytes, None).unwrap(), clean, "{bytes:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_code_page_is_read_only_when_it_is_named() {
        let bytes = b"a b\r\nZ\xfcrich Gen\xe8ve\r\n";
        let message = refusal(bytes, None);
        assert!(message.starts_with("line 2 is not UTF-8"), "{message}");
        assert!(message.contains("Zürich Genève"), "{message}");
        let text = decode(bytes, Some("cp1252")).unwrap();
        assert_eq!(text, "a b\nZürich Genève\n");
        for declaration in [
            "# encoding: windows-1250",
            "# -*- coding: cp1250 -*-",
            "<?xml version='1.0' encoding='ISO-8859-2'?>",
            "graph { charset=\"latin2\"",
        ] {
            let bytes = [declaration.as_bytes(), b"\n\xc8akovec"].concat();
            assert!(decode(&bytes, None).unwrap().ends_with("\nČakovec"));
        }
    }

    #[test]
    fn a_stale_declaration_gives_way_to_the_bytes() {
        let text = "<?xml version='1.0' encoding='ISO-8859-1'?>Zürich";
        for bytes in unicode_forms(text) {
            assert_eq!(decode(&bytes, None).unwrap(), text);
        }
    }

    #[test]
    fn a_code_page_in_comments_does_not_matter() {
        let text = decode(b"# Z\xfcrich\nname = \"a\" # \xe9\n", None).unwrap();
        assert!(text.contains("name = \"a\""));
        assert!(refusal(b"name = \"a # \xe9\"", None).contains("line 1"));
    }

    #[test]
    fn what_is_not_text_is_refused_with_the_cause() {
        assert!(refusal(b"PK\x03\x04rest", None).contains("workbook"));
        assert!(refusal(b"a b\nc d\n\0\0\0\0\0", None).contains("line 3 holds a NUL"));
        assert!(refusal(b"\xff\xfea\0\n\0b", None).contains("line 2 is not valid UTF-16LE"));
        assert!(refusal(b"a", Some("klingon")).contains("not a known encoding"));
    }

    #[test]
    fn the_size_limit_is_inclusive_and_errors_name_the_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "1234").unwrap();
        assert_eq!(read(file.path(), 4, None).unwrap(), "1234");
        let message = read(file.path(), 3, None).unwrap_err().to_string();
        assert!(message.starts_with(file.path().to_str().unwrap()));
        assert!(message.contains("limit of 3 bytes"));
    }

    proptest! {
        #[test]
        fn any_bytes_give_clean_text_or_an_error(bytes: Vec<u8>) {
            if let Ok(text) = decode(&bytes, None) {
                prop_assert!(!text.contains(['\0', '\r']));
            }
        }
    }
}
