//! `troupe new`

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use heck::{ToSnakeCase, ToUpperCamelCase};
use serde_json::json;
use troupe_actors::ActrType;

use crate::output::{Output, note};

/// Paths within Troupe's workspace, and their text.
const SDK: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/sdk.rs"));
const TEMPLATES: [(&str, &str); 7] = [
    (".gitignore", "/target\n*.actr\n"),
    ("Cargo.toml", include_str!("../../templates/rust/Cargo.toml.in")),
    ("README.md", include_str!("../../templates/rust/README.md.in")),
    ("build.rs", include_str!("../../templates/rust/build.rs.in")),
    ("manifest.toml", include_str!("../../templates/rust/manifest.toml.in")),
    ("proto/service.proto", include_str!("../../templates/rust/service.proto.in")),
    ("src/main.rs", include_str!("../../templates/rust/main.rs.in")),
];
/// Cargo keeps these folders beside a program, or the project depends on a crate of the name.
const TAKEN_NAMES: [&str; 7] = ["build", "deps", "examples", "incremental", "tokio", "troupe-actors", "troupe-codegen"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to make; its last part names the project
    path: PathBuf,
    /// Who makes it: the first part of the actor's type
    #[arg(long, default_value = "local", value_name = "NAME")]
    manufacturer: String,
}

pub(super) fn run(Args { path, manufacturer }: Args, output: &Output) -> Result<()> {
    let folder = std::path::absolute(&path)?;
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let actr_type = type_of(&manufacturer, &name)?;
    if folder.is_file()
        || folder
            .read_dir()
            .is_ok_and(|mut entries| entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != ".git")))
    {
        bail!("{} exists and is not an empty folder; choose another name", path.display());
    }
    let blanks = [
        ("name", name.to_string()),
        ("package", name.to_snake_case()),
        ("manufacturer_package", manufacturer.to_snake_case()),
        ("manufacturer", manufacturer),
        ("type_name", actr_type.name.clone()),
        ("type", actr_type.to_string()),
    ];
    for (file, template) in TEMPLATES {
        let text = blanks
            .iter()
            .fold(template.to_owned(), |text, (blank, value)| text.replace(&format!("{{{{{blank}}}}}"), value));
        write(&folder.join(file), &text)?;
    }
    for (file, text) in SDK {
        // The project starts from the versions that Troupe is tested with.
        write(&if *file == "Cargo.lock" { folder.join(file) } else { folder.join("troupe-sdk").join(file) }, text)?;
    }
    output.result(
        &json!({ "path": folder, "type": actr_type.to_string() }),
        format_args!("Made {actr_type} in {}.", path.display()),
    )?;
    note(format_args!(r#"Next, `cargo run` there, and: troupe call {actr_type} Greeter.Greet '{{"name": "world"}}'"#));
    Ok(())
}

fn type_of(manufacturer: &str, name: &str) -> Result<ActrType> {
    let is_plain = |text: &str| {
        text.starts_with(|c: char| c.is_ascii_alphabetic())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    if !is_plain(name) || TAKEN_NAMES.contains(&name) {
        bail!("{name:?} cannot name a Rust program; use letters, digits, - and _, starting with a letter");
    }
    if !is_plain(manufacturer)
        || manufacturer.contains("--")
        || manufacturer.contains(|c: char| c.is_uppercase() || c == '_')
    {
        bail!("{manufacturer:?} cannot name a manufacturer; use small letters, digits and single hyphens");
    }
    let actr_type: ActrType = format!("{manufacturer}:{}:0.1.0", name.to_upper_camel_case()).parse()?;
    if actr_type.is_reserved() {
        bail!("the manufacturer `troupe` is kept for Troupe's own actors; choose another");
    }
    Ok(actr_type)
}

fn write(path: &Path, text: &str) -> Result<()> {
    let written = path.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| std::fs::write(path, text));
    written.map_err(|error| anyhow!("cannot write {}: {error}", path.display()))
}
