//! A reading position in a text.

use crate::config::ConfigError;
use crate::config::error::Position;

/// Whitespace other than a newline, including the invisible characters that come with text pasted
/// from a web page.
pub(super) fn is_blank(c: char) -> bool {
    c != '\n' && is_space(c)
}

/// Any whitespace, including a newline.
pub(super) fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')
}

#[derive(Clone)]
pub(super) struct Cursor<'a> {
    rest: &'a str,
    position: Position,
    origin: TextOrigin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TextOrigin {
    File,
    /// The text is an environment variable's value, so all of it has the position of the `$NAME`
    /// reference.
    Environment,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a str, position: Position, origin: TextOrigin) -> Self {
        Self { rest: text, position, origin }
    }

    pub(super) fn rest(&self) -> &'a str {
        self.rest
    }

    pub(super) fn origin(&self) -> TextOrigin {
        self.origin
    }

    pub(super) fn position(&self) -> Position {
        self.position.clone()
    }

    pub(super) fn error(&self, message: &str) -> ConfigError {
        self.position.syntax_error(message)
    }

    pub(super) fn peek(&self) -> Option<char> {
        self.rest.chars().next()
    }

    /// Consumes `length` bytes, which must end on a character boundary.
    pub(super) fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        if self.origin == TextOrigin::File {
            for c in taken.chars() {
                if c == '\n' {
                    self.position.line += 1;
                    self.position.column = 0;
                }
                self.position.column += 1;
            }
        }
        taken
    }

    pub(super) fn take_while(&mut self, predicate: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(|c| !predicate(c)).unwrap_or(self.rest.len()))
    }

    /// Consumes the next character if it is one of `choices`.
    pub(super) fn eat(&mut self, choices: &[char]) -> Option<char> {
        let next = self.peek().filter(|c| choices.contains(c))?;
        self.take(next.len_utf8());
        Some(next)
    }

    /// Skips blanks and a comment, up to the line end.
    pub(super) fn skip_in_line(&mut self) {
        self.take_while(is_blank);
        if self.rest.starts_with('#') || self.rest.starts_with("//") {
            self.take_while(|c| c != '\n');
        }
    }

    /// Skips blanks, comments and line ends.
    pub(super) fn skip_lines(&mut self) {
        self.skip_in_line();
        while self.eat(&['\n']).is_some() {
            self.skip_in_line();
        }
    }
}
