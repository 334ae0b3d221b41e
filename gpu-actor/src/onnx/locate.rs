//! Where ONNX Runtime's files are.

use std::fs;
use std::path::{Path, PathBuf};

const STEM: &str = "libonnxruntime";
const INSTALL: &str = "run `python3 -m venv ENV && ENV/bin/pip install 'onnxruntime-gpu[cuda,cudnn]'` \
    (or `onnxruntime`, for the CPU alone), and start the worker with `--onnx-runtime ENV`";

/// The library's real path.
pub(super) fn library(configured: Option<&Path>) -> Result<PathBuf, String> {
    let Some(path) = configured else {
        let found = ["/usr/local", "/usr", "/opt/onnxruntime"].into_iter().find_map(|prefix| below(prefix.as_ref()));
        return found.ok_or_else(|| format!("ONNX Runtime is not installed; {INSTALL}"));
    };
    let real = path.canonicalize().map_err(|error| format!("cannot read {}: {error}; {INSTALL}", path.display()))?;
    let found = if real.is_dir() {
        below(&real)
    } else if name(path).starts_with("python") {
        // Not from `real`: an environment's interpreter is a link that leads out of it.
        path.ancestors().nth(2).and_then(|environment| below(&Path::new(".").join(environment)))
    } else {
        Some(real)
    };
    found.ok_or_else(|| format!("there is no {STEM} in {}; {INSTALL}", path.display()))
}

/// Looks in a folder that may be the library's own, a prefix, a Python environment or a part of one.
fn below(folder: &Path) -> Option<PathBuf> {
    let multiarch = format!("lib/{}-linux-gnu", std::env::consts::ARCH);
    let plain = ["", "lib", "lib64", &multiarch, "capi", "onnxruntime/capi"].map(|part| folder.join(part));
    let pythons = ["lib", "lib64"].into_iter().flat_map(|part| starting_with(&folder.join(part), "python3"));
    let wheels = pythons.flat_map(|python| {
        ["site-packages", "dist-packages"].map(|packages| python.join(packages).join("onnxruntime/capi"))
    });
    let mut files = wheels.chain(plain).flat_map(|place| starting_with(&place, &format!("{STEM}.")));
    files
        .find(|file| file.is_file() && (name(file).contains(".so") || name(file).ends_with(".dylib")))?
        .canonicalize()
        .ok()
}

/// The libraries that the main one loads from beside itself, such as that for CUDA.
pub(super) fn providers(library: &Path) -> Vec<PathBuf> {
    library.parent().map(|folder| starting_with(folder, &format!("{STEM}_providers_"))).unwrap_or_default()
}

/// The folders in which pip has put CUDA and cuDNN, if the library is a wheel's.
pub(super) fn cuda_folders(library: &Path) -> Vec<PathBuf> {
    let wheel = library.parent().filter(|folder| folder.ends_with("onnxruntime/capi"));
    let packages = wheel.and_then(|folder| folder.ancestors().nth(2));
    let parts = packages.map(|packages| starting_with(&packages.join("nvidia"), "")).unwrap_or_default();
    parts.into_iter().map(|part| part.join("lib")).filter(|folder| folder.is_dir()).collect()
}

fn starting_with(folder: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut found: Vec<_> = entries.filter(|path| name(path).starts_with(prefix)).collect();
    found.sort();
    found
}

fn name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wheel_is_found_from_any_part_of_its_environment_and_with_its_cuda() {
        let folder = tempfile::tempdir().unwrap();
        let environment = folder.path().canonicalize().unwrap();
        let packages = environment.join("lib/python3.12/site-packages");
        let [main, cuda, cudnn, python] = [
            packages.join("onnxruntime/capi/libonnxruntime.so.1.22.0"),
            packages.join("onnxruntime/capi/libonnxruntime_providers_cuda.so"),
            packages.join("nvidia/cudnn/lib/libcudnn.so.9"),
            environment.join("bin/python3"),
        ];
        for file in [&main, &cuda, &cudnn, &python, &packages.join("nvidia/__init__.py")] {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, "").unwrap();
        }
        for given in main.ancestors().take(4).chain([environment.as_path(), &python]) {
            assert_eq!(library(Some(given)).as_ref(), Ok(&main), "{given:?}");
        }
        assert_eq!(providers(&main), [cuda]);
        assert_eq!(cuda_folders(&main), [cudnn.parent().unwrap()]);

        for wrong in ["bin", "missing"] {
            assert!(library(Some(&environment.join(wrong))).unwrap_err().contains("pip install"));
        }
    }
}
