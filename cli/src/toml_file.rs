//! A TOML file that a user wrote, whose keys stand for flags.

use std::path::Path;

use clap::{Arg, Command};
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use troupe_protocol::{explain_line, printable};

pub(crate) struct TomlFile<'a> {
    path: &'a Path,
    text: String,
}

impl<'a> TomlFile<'a> {
    pub(crate) fn new(path: &'a Path, text: &str) -> Self {
        Self { path, text: text.replace("\r\n", "\n").replace('\r', "\n") }
    }

    /// The parser's own rendering of a mistake would quote the line, which may hold a secret.
    pub(crate) fn parse(&self) -> Result<Spanned<DeTable<'_>>, String> {
        DeTable::parse(&self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line_at(offset) - 1).unwrap_or_default();
            self.at(offset, &explain_line(line, error.message()))
        })
    }

    fn line_at(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    pub(crate) fn at(&self, offset: usize, problem: &str) -> String {
        format!("{}:{}: {}", self.path.display(), self.line_at(offset), printable(problem))
    }

    /// A path starts where the file is, not wherever the command is run. It may begin with `~/`, or be spelt as on Windows.
    pub(crate) fn path_to(&self, written: &str) -> String {
        let written = written.replace('\\', "/");
        let path = match written.strip_prefix("~/").zip(std::env::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => self.path.parent().unwrap_or(self.path).join(written),
        };
        path.to_string_lossy().into_owned()
    }
}

/// A value as it would be typed after a flag.
pub(crate) fn plain_text(value: &Spanned<DeValue>) -> Result<String, String> {
    match value.get_ref() {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err("has a character in an unknown encoding; save the file as UTF-8".into())
        }
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|_| "is too large".into()),
        DeValue::Float(number) => Ok(number.to_string()),
        DeValue::Boolean(yes) => Ok(yes.to_string()),
        DeValue::Datetime(time) => Ok(time.to_string()),
        _ => Err("takes one plain value".to_owned()),
    }
}

/// Gives `text` back if the flag takes it.
pub(crate) fn check_value(arg: &Arg, text: String) -> Result<String, String> {
    let alone = Arg::new("value").long("value").value_parser(arg.get_value_parser().clone()).ignore_case(true);
    let parsed = Command::new("troupe").arg(alone).try_get_matches_from(["troupe", &format!("--value={text}")]);
    parsed.map(|_| text).map_err(|error| {
        let choices: Vec<_> = arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
        match std::error::Error::source(&error) {
            Some(cause) => format!("is not valid: {cause}"),
            None if arg.get_action().takes_values() && choices.is_empty() => "is empty; fill it in or remove it".into(),
            None => format!(
                "is not valid: write one of {}",
                if choices.is_empty() { "true, false".into() } else { choices.join(", ") }
            ),
        }
    })
}
