//! The confined child: it loads the library and the model, runs once, and writes the outputs.

use std::fs;
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

use ort::environment::Environment;
use ort::logging::LogLevel;
use ort::session::Session;
use ort::session::builder::SessionBuilder;
use troupe_jobs::spec::OUTPUT_FOLDER;
use troupe_protocol::printable;

use super::placement::Placement;
use super::{Failure, Fault, feeds, names, tensors};

/// The first argument with which this executable must call [`child_main`], before it reads any setting.
pub const SUBCOMMAND: &str = "onnx-child";
pub(super) const ON_CPU: &str = "cpu";
pub(super) const ON_CUDA: &str = "cuda";
pub(super) const PROBE: &str = "probe";
/// The lines of a probe that finds all well.
pub(super) const LOADS: &str = "loads";
pub(super) const CUDA_WORKS: &str = "CUDA works";

/// Runs as the process's arguments say.
pub fn child_main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(2).map(|word| word.to_string_lossy().into_owned()).collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [library, PROBE] => {
            probe(library).map_or_else(|fault| println!("{}", fault.message), |()| println!("{CUDA_WORKS}"));
            Ok(())
        }
        [library, device @ (ON_CPU | ON_CUDA), model] => run(library, model, device == ON_CUDA),
        _ => Err(Failure::Worker.because("only a worker starts this command; see `troupe job run --onnx`")),
    };
    let Err(fault) = outcome else { return ExitCode::SUCCESS };
    for line in fault.message.lines() {
        say(line);
    }
    fault.failure.exit_code().into()
}

/// Names come from the model, and so from anyone.
pub(super) fn say(line: &str) {
    eprintln!("onnx: {}", printable(line));
}

fn probe(library: &str) -> Result<(), Fault> {
    let environment = load(library, &Placement::default())?;
    println!("{LOADS}");
    options(&environment, true).map(drop)
}

fn load(library: &str, placement: &Placement) -> Result<Environment, Fault> {
    let builder = ort::init_from(library).map_err(|error| Failure::Worker.because(with_dlopen_cause(&error)))?;
    builder
        .with_telemetry(false)
        .with_logger(placement.logger())
        .build()
        .map_err(|error| Failure::Worker.because(error))
}

fn with_dlopen_cause(error: &ort::LoadDynamicError) -> String {
    let cause = match error {
        ort::LoadDynamicError::Dlopen { error, .. } => std::error::Error::source(error),
        _ => None,
    };
    cause.map_or_else(|| error.to_string(), ToString::to_string)
}

fn options(environment: &Environment, on_gpu: bool) -> Result<SessionBuilder, Fault> {
    // Left to itself the library counts the machine's cores, whatever share of them this process has.
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let common = || -> ort::Result<_> {
        Ok(Session::builder(environment)?.with_intra_threads(threads)?.with_log_level(LogLevel::Verbose)?)
    };
    let builder = common().map_err(|error| Failure::Worker.because(error))?;
    if !on_gpu {
        return Ok(builder);
    }
    builder.with_execution_providers([ort::ep::CUDA::default().build().error_on_failure()]).map_err(|error| {
        Failure::CudaUnavailable.because(format!("this worker's ONNX Runtime cannot use CUDA: {error}"))
    })
}

fn run(library: &str, model: &str, on_gpu: bool) -> Result<(), Fault> {
    if !Path::new(model).is_file() {
        return Err(Failure::BadJob.because(format!("the model {model} is not among the job's inputs")));
    }
    let placement = Placement::default();
    let environment = load(library, &placement)?;
    let mut session =
        options(&environment, on_gpu)?.commit_from_file(model).map_err(|error| unloadable(model, &error))?;
    placement.check(on_gpu)?;
    session.outputs().iter().try_for_each(tensors::check_output)?;
    let outputs: Vec<_> = session.outputs().iter().map(|output| output.name().to_owned()).collect();
    let inputs = feeds::read(&session)?;

    let started = Instant::now();
    let mut results = session.run(inputs).map_err(|error| Fault::of_runtime("the model failed", error))?;
    say(&format!("ran {placement} in {} ms", started.elapsed().as_millis()));

    let unwritable = |error| Failure::Worker.because(format!("cannot write the outputs: {error}"));
    fs::create_dir_all(OUTPUT_FOLDER).map_err(unwritable)?;
    for (name, file) in outputs.iter().zip(names::files(&outputs)) {
        // A model may list one output twice.
        let Some(result) = results.remove(name) else { continue };
        let written = tensors::write(result, &Path::new(OUTPUT_FOLDER).join(&file));
        say(&format!("output {name} is {}, in {file}", written.map_err(unwritable)?));
    }
    Ok(())
}

fn unloadable(model: &str, error: &ort::Error) -> Fault {
    let mut fault = Fault::of_runtime(&format!("cannot load the model {model}"), error);
    if ["External data", "No such file"].iter().any(|phrase| fault.message.contains(phrase)) {
        fault.message += "\nif its weights are in files beside it, send their folder with --input";
    }
    fault
}
