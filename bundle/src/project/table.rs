//! Reading a TOML table key by key, so that each mistake names its file, line and key.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::shown;
use crate::{Error, text};

const UNKNOWN_ENCODING: &str = "it has a character in an unknown encoding; save the file as UTF-8";

/// Where a key is, or should be.
#[derive(Debug, Clone)]
pub(crate) struct Place {
    path: PathBuf,
    line: usize,
    key: String,
}

impl Place {
    pub(crate) fn wrong(&self, problem: impl Display) -> Error {
        Error::Project {
            path: self.path.clone(),
            line: self.line,
            problem: shown(format_args!("{}: {problem}", self.key)),
        }
    }
}

/// A text value, and where it was written.
#[derive(Debug, Clone)]
pub(crate) struct Setting {
    pub(crate) value: String,
    pub(crate) place: Place,
}

pub(super) struct Table<'a> {
    path: &'a Path,
    text: &'a str,
    /// Empty at the top of the file.
    name: &'a str,
    start: usize,
    entries: &'a DeTable<'a>,
}

impl<'a> Table<'a> {
    pub(super) fn top(path: &'a Path, text: &'a str, entries: &'a DeTable<'a>, known: &[&str]) -> Result<Self, Error> {
        Self { path, text, name: "", start: 0, entries }.with_only(known)
    }

    pub(super) fn table(&self, name: &'a str, known: &[&str]) -> Result<Self, Error> {
        let missing = || self.place(name, self.start).wrong(format_args!("it is missing; add a [{name}] table"));
        let (value, place) = self.get(name).ok_or_else(missing)?;
        let entries = value.get_ref().as_table().ok_or_else(|| place.wrong(format_args!("write a [{name}] table")))?;
        Self { name, start: value.span().start, entries, ..*self }.with_only(known)
    }

    fn with_only(self, known: &[&str]) -> Result<Self, Error> {
        let mut keys: Vec<_> = self.entries.keys().collect();
        keys.sort_by_key(|key| key.span().start);
        for (index, key) in keys.iter().enumerate() {
            let is_same = |other: &str| other.eq_ignore_ascii_case(key.get_ref());
            let place = self.place(key.get_ref(), key.span().start);
            if !known.iter().any(|name| is_same(name)) {
                return Err(place.wrong(format_args!("it is unknown; there are {}", known.join(", "))));
            }
            if keys[..index].iter().any(|earlier| is_same(earlier.get_ref())) {
                return Err(place.wrong("it is set twice; remove one"));
            }
        }
        Ok(self)
    }

    pub(super) fn get(&self, name: &str) -> Option<(&'a Spanned<DeValue<'a>>, Place)> {
        let (key, value) = self.entries.iter().find(|(key, _)| key.get_ref().eq_ignore_ascii_case(name))?;
        Some((value, self.place(name, key.span().start)))
    }

    pub(super) fn missing(&self, name: &str, example: &str) -> Error {
        self.place(name, self.start).wrong(format_args!("it is missing; add a line such as {name} = {example}"))
    }

    pub(super) fn required(&self, name: &str, example: &str) -> Result<Setting, Error> {
        self.optional(name)?.ok_or_else(|| self.missing(name, &format!("{example:?}")))
    }

    pub(super) fn optional(&self, name: &str) -> Result<Option<Setting>, Error> {
        self.get(name).map(|(value, _)| self.setting(name, value)).transpose()
    }

    pub(super) fn list(&self, name: &str) -> Result<Vec<Setting>, Error> {
        let Some((value, place)) = self.get(name) else { return Ok(Vec::new()) };
        let items = value.get_ref().as_array().ok_or_else(|| place.wrong(r#"write a list, as in ["one", "two"]"#))?;
        items.iter().map(|item| self.setting(name, item)).collect()
    }

    fn setting(&self, name: &str, value: &Spanned<DeValue>) -> Result<Setting, Error> {
        let place = self.place(name, value.span().start);
        match value.get_ref().as_str() {
            Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err(place.wrong(UNKNOWN_ENCODING)),
            Some(text) if text.contains('\0') => Err(place.wrong("it has a NUL character; remove it")),
            Some(text) => Ok(Setting { value: text.to_owned(), place }),
            None => Err(place.wrong("write it as text, in quotes")),
        }
    }

    fn place(&self, key: &str, offset: usize) -> Place {
        let key = if self.name.is_empty() { format!("`{key}`") } else { format!("`{key}` in [{}]", self.name) };
        Place { path: self.path.to_owned(), line: text::line_at(self.text, offset), key }
    }
}
