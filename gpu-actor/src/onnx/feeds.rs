//! Which file in the working folder feeds which of the model's inputs.

use std::collections::BTreeSet;
use std::fs;

use ort::session::Session;
use ort::value::{DynValue, ValueType};

use super::child::say;
use super::{Failure, Fault, names, tensors};

pub(super) fn read(session: &Session) -> Result<Vec<(String, DynValue)>, Fault> {
    // A weight that the model also lists as an input has a default, as an optional input has.
    let weights = session.overridable_initializers();
    let declared = session.inputs().iter().map(|input| match input.dtype() {
        ValueType::Optional(kind) => (input.name(), &**kind, false),
        kind => (input.name(), kind, true),
    });
    let inputs: Vec<_> = declared.chain(weights.iter().map(|weight| (weight.name(), weight.dtype(), false))).collect();
    let names: Vec<_> = inputs.iter().map(|(name, ..)| (*name).to_owned()).collect();
    let expected = names::files(&names);

    let given = npy_files()?;
    let mut unused = given.clone();
    let mut files: Vec<_> = names.iter().map(|name| unused.take(&format!("{name}.npy"))).collect();
    for (file, expected) in files.iter_mut().zip(&expected).filter(|(file, _)| file.is_none()) {
        let alike = unused.iter().find(|file| file.to_lowercase() == expected.to_lowercase()).cloned();
        *file = unused.take(expected).or_else(|| unused.take(&alike?));
    }
    if session.inputs().len() == 1 && given.len() == 1 && files[0].is_none() {
        files[0] = unused.pop_first();
    }

    let mut missing = Vec::new();
    for ((&(name, kind, required), file), expected) in inputs.iter().zip(&files).zip(&expected) {
        if required && file.is_none() {
            missing.push(format!("input {name} needs the file {expected}, holding {}", tensors::wanted(name, kind)?));
        }
    }
    for file in &unused {
        say(&format!("{file} is not used: the model has no input of that name"));
    }
    if !missing.is_empty() {
        return Err(Failure::BadJob.because(missing.join("\n")));
    }
    let fed = inputs.into_iter().zip(files).filter_map(|((name, kind, _), file)| Some((name, kind, file?)));
    fed.map(|(name, kind, file)| Ok((name.to_owned(), tensors::read(name, kind, &file)?))).collect()
}

fn npy_files() -> Result<BTreeSet<String>, Fault> {
    let entries =
        fs::read_dir(".").map_err(|error| Failure::Worker.because(format!("cannot list the inputs: {error}")))?;
    let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    // macOS leaves a `._NAME` beside each file on a foreign disk.
    Ok(names.filter(|name| name.to_lowercase().ends_with(".npy") && !name.starts_with("._")).collect())
}
