//! Blocks, arrays, includes and variables, by recursive descent.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::cursor::{Cursor, TextOrigin, is_blank, is_space};
use super::scalar::{self, Scalar};
use super::scope::{Scope, Variables};
use super::{encoding, path};
use crate::config::error::{Position, is_secret_key};
use crate::config::value::{Entry, Value, ValueKind};
use crate::config::{ConfigError, Source};

/// The maximum nesting of blocks and arrays, also through includes and variables.
const MAX_NESTING: usize = 64;
/// The maximum length of a chain of includes, or of environment variables.
const MAX_CHAIN: usize = 16;
/// The maximum total bytes of text and values. Each expansion of a variable counts again.
const MAX_EXPANDED: usize = 128 << 20;
/// The minimum that a file counts toward [`MAX_EXPANDED`], which bounds the number of reads.
const MIN_FILE_COST: usize = 4096;

pub(super) struct Parser<'a> {
    source: &'a dyn Source,
    nesting: usize,
    expanded: usize,
    /// The files being read, outermost first.
    files: Vec<String>,
    /// The environment variables being read, outermost first.
    env_names: Vec<String>,
    /// Whether the innermost file starts with a brace.
    is_json: bool,
}

impl<'a> Parser<'a> {
    pub(super) fn new(source: &'a dyn Source) -> Self {
        Self {
            source,
            nesting: 0,
            expanded: 0,
            files: Vec::new(),
            env_names: Vec::new(),
            is_json: false,
        }
    }

    pub(super) fn file(&mut self, name: &str, bytes: &[u8]) -> Result<Value, ConfigError> {
        let position = Position::start_of(name);
        self.add_expanded_bytes(bytes.len().max(MIN_FILE_COST), &position)?;
        let text = encoding::decode(bytes);
        self.files.push(path::normalize(name));
        let was_json = core::mem::replace(&mut self.is_json, text.trim_start().starts_with('{'));
        let entries = self.document(&mut Cursor::new(&text, position.clone(), TextOrigin::File))?;
        self.is_json = was_json;
        self.files.pop();
        Ok(Value { kind: ValueKind::Block(entries), position })
    }

    /// Parses the top level. JSON-style braces around the entries are ignored and, as in
    /// `nats-server`, an unmatched `}` is allowed at the end of an entry or of the file.
    fn document(&mut self, cursor: &mut Cursor<'_>) -> Result<Vec<Entry>, ConfigError> {
        let mut scope = Scope::default();
        let mut open_braces = 0_usize;
        loop {
            cursor.skip_lines();
            let start = cursor.position();
            match cursor.eat(&['{', '}']) {
                Some('{') => open_braces += 1,
                Some(_) if open_braces > 0 => open_braces -= 1,
                Some(_) => {
                    cursor.skip_lines();
                    if cursor.peek().is_some() {
                        return Err(start.syntax_error("this '}' closes nothing"));
                    }
                }
                None if cursor.peek().is_none() => return Ok(scope.into_entries()),
                None => {
                    self.entry(cursor, &mut scope, open_braces > 0)?;
                    if open_braces > 0 && cursor.peek().is_none() {
                        return Err(cursor.error("the file ends before its closing '}'"));
                    }
                    end_item(cursor, &[',', ';'], '}')?;
                    if open_braces == 0 {
                        cursor.eat(&['}']);
                    }
                }
            }
        }
    }

    fn entry(
        &mut self,
        cursor: &mut Cursor<'_>,
        scope: &mut Scope<'_>,
        in_braces: bool,
    ) -> Result<(), ConfigError> {
        let position = cursor.position();
        let is_quoted = match cursor.peek() {
            Some(':' | '=' | ']') => return Err(cursor.error("expected a key")),
            next => matches!(next, Some('"' | '\'')),
        };
        let key = scalar::key(cursor, self.is_json)?;
        if !is_quoted && key.eq_ignore_ascii_case("include") && cursor.peek().is_some_and(is_space)
        {
            return self.include(cursor, scope);
        }

        cursor.take_while(is_space);
        let has_separator = cursor.eat(&[':', '=']).is_some();
        cursor.take_while(is_blank);
        let on_next_line = cursor.peek() == Some('\n');
        cursor.take_while(is_space);
        let has_value = match cursor.peek() {
            Some('{' | '[') => true,
            Some(',' | '}') if in_braces => false,
            None => has_separator && !on_next_line,
            Some(_) => in_braces || !on_next_line,
        };
        if !has_value {
            return Err(position.syntax_error("this key has no value"));
        }
        let value = self.value(cursor, scope, &key)?;
        scope.insert(Entry { key, position, value, is_variable: false });
        Ok(())
    }

    /// Parses the value of `key`, or an array item within that value.
    fn value(
        &mut self,
        cursor: &mut Cursor<'_>,
        scope: &mut Scope<'_>,
        key: &str,
    ) -> Result<Value, ConfigError> {
        let position = cursor.position();
        self.add_expanded_bytes(size_of::<Entry>(), &position)?;
        let kind = match cursor.eat(&['{', '[']) {
            Some(bracket) => {
                self.check_nesting(1, &position)?;
                self.nesting += 1;
                let kind = match bracket {
                    '{' => self.block(cursor, scope, &position)?,
                    _ => self.array(cursor, scope, key, &position)?,
                };
                self.nesting -= 1;
                kind
            }
            None => match scalar::scalar(cursor)? {
                Scalar::Literal(kind) => kind,
                Scalar::Variable(name) => {
                    let may_show_name = cursor.origin() == TextOrigin::File && !is_secret_key(key);
                    self.variable(&name, scope, &position)?
                        .ok_or_else(|| undefined(may_show_name.then_some(&name), &position))?
                }
            },
        };
        Ok(Value { kind, position })
    }

    fn block(
        &mut self,
        cursor: &mut Cursor<'_>,
        outer: &mut Scope<'_>,
        start: &Position,
    ) -> Result<ValueKind, ConfigError> {
        let mut scope = Scope::inside(outer);
        while !eat_closing_bracket(cursor, '}', start)? {
            self.entry(cursor, &mut scope, true)?;
            end_item(cursor, &[',', ';'], '}')?;
        }
        Ok(ValueKind::Block(scope.into_entries()))
    }

    fn array(
        &mut self,
        cursor: &mut Cursor<'_>,
        scope: &mut Scope<'_>,
        key: &str,
        start: &Position,
    ) -> Result<ValueKind, ConfigError> {
        let mut items = Vec::new();
        while !eat_closing_bracket(cursor, ']', start)? {
            if cursor.peek() == Some(',') {
                return Err(cursor.error("expected a value before this ','"));
            }
            items.push(self.value(cursor, scope, key)?);
            end_item(cursor, &[','], ']')?;
        }
        Ok(ValueKind::Array(items))
    }

    /// Adds the entries of an included file to `scope`. The included file cannot refer to the
    /// variables of the including file.
    fn include(
        &mut self,
        cursor: &mut Cursor<'_>,
        scope: &mut Scope<'_>,
    ) -> Result<(), ConfigError> {
        cursor.take_while(is_blank);
        let position = cursor.position();
        let name = scalar::name(cursor, |c| is_space(c) || c == ';' || c == '}')?;
        if name.is_empty() {
            return Err(position.syntax_error("expected the path of a file to include"));
        }
        let path = path::resolve_include(&position.file, &name);
        let refuse = |reason: &str| position.error(format!("cannot include {path}: {reason}"));
        if self.files.contains(&path) {
            return Err(refuse("it includes itself"));
        }
        if self.files.len() >= MAX_CHAIN {
            return Err(refuse(&format!("includes nest more than {MAX_CHAIN} files deep")));
        }
        let bytes = self.source.read(&path).map_err(|reason| refuse(&reason))?;
        if let ValueKind::Block(entries) = self.file(&path, &bytes)?.kind {
            entries.into_iter().for_each(|entry| scope.insert(entry));
        }
        Ok(())
    }

    fn variable(
        &mut self,
        name: &str,
        scope: &mut Scope<'_>,
        at: &Position,
    ) -> Result<Option<ValueKind>, ConfigError> {
        if let Some(value) = scope.resolve(name) {
            let (bytes, depth) = measure(value);
            self.add_expanded_bytes(bytes, at)?;
            self.check_nesting(depth, at)?;
            return Ok(Some(value.kind.clone()));
        }
        let text = self.source.env(name);
        text.map(|text| self.environment(name, &text, at)).transpose()
    }

    /// Parses an environment variable as one value, which may refer to other environment variables.
    fn environment(
        &mut self,
        name: &str,
        text: &str,
        at: &Position,
    ) -> Result<ValueKind, ConfigError> {
        if self.env_names.iter().any(|open| open == name) {
            return Err(at.error("the variable refers to itself"));
        }
        if self.env_names.len() >= MAX_CHAIN {
            return Err(at.error(format!("variables nest more than {MAX_CHAIN} deep")));
        }
        self.add_expanded_bytes(text.len(), at)?;
        self.env_names.push(name.into());
        let mut cursor =
            Cursor::new(text.trim_matches(is_space), at.clone(), TextOrigin::Environment);
        let value = self.value(&mut cursor, &mut Scope::default(), name).and_then(|value| {
            cursor.skip_in_line();
            cursor.eat(&[',', ';']);
            cursor.skip_lines();
            match cursor.peek() {
                None => Ok(value.kind),
                Some(_) => Err(cursor
                    .error("expected a single value; text with blanks or commas needs quotes")),
            }
        });
        self.env_names.pop();
        value.map_err(|error| error.within(&format!("${name}")))
    }

    fn check_nesting(&self, further: usize, at: &Position) -> Result<(), ConfigError> {
        if self.nesting + further > MAX_NESTING {
            return Err(at.error(format!("blocks and arrays nest more than {MAX_NESTING} deep")));
        }
        Ok(())
    }

    fn add_expanded_bytes(&mut self, bytes: usize, at: &Position) -> Result<(), ConfigError> {
        self.expanded = self.expanded.saturating_add(bytes);
        if self.expanded > MAX_EXPANDED {
            return Err(at.error(format!(
                "the configuration expands to more than {} MiB",
                MAX_EXPANDED >> 20
            )));
        }
        Ok(())
    }
}

/// Skips to the next item of a block or array. If `bracket` comes instead, consumes it and returns
/// true.
fn eat_closing_bracket(
    cursor: &mut Cursor<'_>,
    bracket: char,
    start: &Position,
) -> Result<bool, ConfigError> {
    cursor.skip_lines();
    match cursor.peek() {
        None => {
            Err(start.syntax_error(&format!("the '{bracket}' that should close this is missing")))
        }
        Some(_) => Ok(cursor.eat(&[bracket]).is_some()),
    }
}

/// Checks that an item ends here, and consumes its separator.
fn end_item(
    cursor: &mut Cursor<'_>,
    separators: &[char],
    bracket: char,
) -> Result<(), ConfigError> {
    cursor.skip_in_line();
    if cursor.eat(separators).is_some() || cursor.peek().is_none_or(|c| c == '\n' || c == bracket) {
        return Ok(());
    }
    Err(cursor
        .error("expected a comma or a new line after the value; text with blanks needs quotes"))
}

fn undefined(name: Option<&String>, at: &Position) -> ConfigError {
    let variable = name.map_or("this variable".into(), |name| format!("variable {name:?}"));
    at.error(format!(
        "{variable} can not be found earlier in the file or in the environment; \
         text that starts with '$' needs quotes"
    ))
}

/// The size in bytes of a copy of `value`, and its nesting depth.
fn measure(value: &Value) -> (usize, usize) {
    let add = |(bytes, depth): (usize, usize), key: &str, child: &Value| {
        let (child_bytes, child_depth) = measure(child);
        (bytes + size_of::<Entry>() + key.len() + child_bytes, depth.max(child_depth + 1))
    };
    match &value.kind {
        ValueKind::String(text) => (text.len(), 0),
        ValueKind::Array(items) => items.iter().fold((0, 1), |sum, item| add(sum, "", item)),
        ValueKind::Block(entries) => {
            entries.iter().fold((0, 1), |sum, entry| add(sum, &entry.key, &entry.value))
        }
        _ => (0, 0),
    }
}
