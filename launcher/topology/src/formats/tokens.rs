//! The words, strings, symbols and comments that DOT and GML have in common.

use crate::{Error, error::quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token<'a> {
    /// A keyword, a number or a bare name.
    Word(&'a str),
    /// What stands between the quotes, escapes and all.
    Quoted(&'a str),
    /// DOT's `<...>`.
    Html(&'a str),
    /// DOT's `--` or `->`.
    Edge,
    Symbol(char),
    End,
}

impl Token<'_> {
    pub fn is_keyword(&self, keyword: &str) -> bool {
        matches!(self, Token::Word(word) if word.eq_ignore_ascii_case(keyword))
    }
}

#[derive(Clone)]
pub(super) struct Tokens<'a> {
    rest: &'a str,
    rest_line: usize,
    /// Whether a backslash keeps a quote from ending a string, as in DOT.
    pub has_escapes: bool,
    /// Where the latest token starts.
    pub line: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            rest: text,
            rest_line: 1,
            has_escapes: true,
            line: 1,
        }
    }

    pub fn peek(&self) -> Result<Token<'a>, Error> {
        self.clone().next()
    }

    /// Takes the next token if it is `wanted`.
    pub fn accept(&mut self, wanted: Token) -> Result<bool, Error> {
        let mut ahead = self.clone();
        let is_wanted = ahead.next()? == wanted;
        if is_wanted {
            *self = ahead;
        }
        Ok(is_wanted)
    }

    pub fn next(&mut self) -> Result<Token<'a>, Error> {
        self.skip_blanks_and_comments()?;
        let Some(first) = self.rest.chars().next() else {
            return Ok(Token::End);
        };
        self.line = self.rest_line;
        Ok(match first {
            '"' => Token::Quoted(self.string(first, '"')?),
            '“' => Token::Quoted(self.string(first, '”')?),
            '<' => Token::Html(self.html()?),
            _ if starts_edge(self.rest) => {
                self.take(2);
                Token::Edge
            }
            _ if is_word_char(first) => {
                let ends_word =
                    |&(at, c): &(_, _)| !is_word_char(c) || starts_edge(&self.rest[at..]);
                let end = self.rest.char_indices().find(ends_word);
                Token::Word(self.take(end.map_or(self.rest.len(), |(at, _)| at)))
            }
            _ => {
                self.take(first.len_utf8());
                Token::Symbol(first)
            }
        })
    }

    /// The error for having taken `found` where `expected` should stand.
    pub fn unexpected(&self, found: Token, expected: &str) -> Error {
        let found = match found {
            Token::Word(text) | Token::Quoted(text) | Token::Html(text) => quoted(text),
            Token::Edge => "an edge".to_owned(),
            Token::Symbol(symbol) => format!("{symbol:?}"),
            Token::End => "the end of the file".to_owned(),
        };
        Error::at(self.line, format!("expected {expected}, but found {found}"))
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        self.rest_line += taken.bytes().filter(|&byte| byte == b'\n').count();
        taken
    }

    fn unclosed(&self, what: &str) -> Error {
        Error::at(
            self.rest_line,
            format!("the {what} that starts here is never closed"),
        )
    }

    fn skip_blanks_and_comments(&mut self) -> Result<(), Error> {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                self.take(self.rest.find('\n').unwrap_or(self.rest.len()));
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                let length = comment.find("*/").ok_or_else(|| self.unclosed("comment"))?;
                self.take(length + "/**/".len());
            } else {
                return Ok(());
            }
        }
    }

    fn string(&mut self, open: char, close: char) -> Result<&'a str, Error> {
        self.take(open.len_utf8());
        let mut chars = self.rest.char_indices();
        while let Some((at, c)) = chars.next() {
            if c == close {
                return Ok(&self.take(at + close.len_utf8())[..at]);
            }
            if c == '\\' && self.has_escapes {
                chars.next();
            }
        }
        Err(self.unclosed("string"))
    }

    fn html(&mut self) -> Result<&'a str, Error> {
        let mut depth = 0_usize;
        for (at, bracket) in self.rest.match_indices(['<', '>']) {
            depth = if bracket == "<" { depth + 1 } else { depth - 1 };
            if depth == 0 {
                return Ok(&self.take(at + 1)[1..at]);
            }
        }
        Err(self.unclosed("'<'"))
    }
}

fn starts_edge(text: &str) -> bool {
    text.starts_with("--") || text.starts_with("->")
}

/// Wider than DOT's own rule, under which `web-1` would be the two nodes `web` and `-1`.
fn is_word_char(c: char) -> bool {
    if c.is_ascii() {
        c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.' | '+')
    } else {
        !c.is_whitespace() && !matches!(c, '–' | '—' | '→' | '“' | '”' | '‘' | '’')
    }
}
