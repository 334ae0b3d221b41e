//! A project's `manifest.toml`, which says what to pack.

mod table;

use std::path::{Path, PathBuf};

use toml::de::DeTable;
use troupe_protocol::{ActrType, explain_line};

use table::Table;
pub(crate) use table::{Place, Setting};

use crate::error::shown;
use crate::manifest::Metadata;
use crate::names::MANIFEST;
use crate::{Error, check_manufacturer, target, text};

const TOP: [&str; 8] = ["edition", "package", "binary", "exports", "acl", "build", "dependencies", "scripts"];
const PACKAGE: [&str; 9] =
    ["manufacturer", "name", "version", "description", "license", "exports", "resources", "authors", "tags"];
const BINARY: [&str; 3] = ["path", "target", "args"];
/// actr's tables that have no bearing on a package.
const NOT_PACKED: [&str; 4] = ["acl", "build", "dependencies", "scripts"];

/// A project's `manifest.toml`. The files that it names are not looked at until it is packed.
#[derive(Debug, Clone)]
pub struct Project {
    pub(crate) folder: PathBuf,
    pub(crate) actr_type: ActrType,
    pub(crate) metadata: Metadata,
    pub(crate) exports: Vec<Setting>,
    pub(crate) resources: Vec<Setting>,
    pub(crate) binary: Setting,
    pub(crate) target: Option<String>,
    pub(crate) args: Vec<String>,
    ignored: Vec<&'static str>,
}

impl Project {
    /// Reads the file at `path`, or the `manifest.toml` in that folder.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let path = &if path.is_dir() { path.join(MANIFEST) } else { path.to_owned() };
        let text = text::read(path).map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => {
                Error::file(path, "there is no such file; name a project, or make one with `troupe new`")
            }
            _ => Error::file(path, error),
        })?;
        let file = DeTable::parse(&text).map_err(|error| {
            let line = text::line_at(&text, error.span().map_or(0, |span| span.start));
            let written = text.lines().nth(line - 1).unwrap_or_default();
            Error::Project { path: path.clone(), line, problem: shown(explain_line(written, error.message())) }
        })?;
        Self::of_table(&Table::top(path, &text, file.get_ref(), &TOP)?, text::folder_of(path))
    }

    fn of_table(top: &Table, folder: &Path) -> Result<Self, Error> {
        let (edition, place) = top.get("edition").ok_or_else(|| top.missing("edition", "1"))?;
        if edition.get_ref().as_integer().is_none_or(|number| number.as_str() != "1") {
            return Err(place.wrong("write edition = 1, without quotes; this Troupe knows no other"));
        }
        let (package, binary) = (top.table("package", &PACKAGE)?, top.table("binary", &BINARY)?);
        let target = binary.optional("target")?.map(|Setting { value, place }| {
            let target = value.trim().to_ascii_lowercase();
            target::check(&target).map(|()| target).map_err(|rule| place.wrong(rule))
        });
        let value = |setting: Setting| setting.value;
        Ok(Self {
            folder: folder.to_owned(),
            actr_type: actr_type(&package)?,
            metadata: Metadata {
                description: package.optional("description")?.map(value),
                license: package.optional("license")?.map(value),
            },
            exports: package.list("exports")?.into_iter().chain(top.list("exports")?).map(as_path).collect(),
            resources: package.list("resources")?.into_iter().map(as_path).collect(),
            binary: as_path(binary.required("path", "target/release/echo")?),
            target: target.transpose()?,
            args: binary.list("args")?.into_iter().map(value).collect(),
            ignored: NOT_PACKED.into_iter().filter(|name| top.get(name).is_some()).collect(),
        })
    }

    pub fn actr_type(&self) -> &ActrType {
        &self.actr_type
    }

    /// The tables, such as `acl`, that the file has and a package does not.
    pub fn ignored_tables(&self) -> &[&str] {
        &self.ignored
    }
}

/// A path as Windows spells it means the same.
fn as_path(setting: Setting) -> Setting {
    Setting { value: setting.value.replace('\\', "/"), ..setting }
}

fn actr_type(package: &Table) -> Result<ActrType, Error> {
    let manufacturer = package.required("manufacturer", "acme")?;
    check_manufacturer(&manufacturer.value).map_err(|error| manufacturer.place.wrong(error))?;
    let (name, version) = (package.required("name", "Echo")?, package.required("version", "1.0.0")?);
    // The version goes in last, so that an error is laid at the right key.
    let mut actr_type = ActrType { manufacturer: manufacturer.value, name: name.value, version: "1".into() };
    actr_type.validate().map_err(|error| name.place.wrong(error))?;
    actr_type.version = version.value.trim().to_owned();
    // Versions are compared as text, so a character that cannot be seen would make a type that nobody finds.
    if !actr_type.version.chars().all(|character| character.is_ascii_graphic()) {
        return Err(version.place.wrong("write it in ASCII with no space, as in \"1.0.0\""));
    }
    actr_type.validate().map_err(|error| version.place.wrong(error))?;
    Ok(actr_type)
}
