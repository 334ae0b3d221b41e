//! `job run --onnx`, in a sandbox on a separate worker, against Python's onnxruntime.

use serde_json::json;
use troupe_gpu_actor::onnx;

use super::{python, receipt, tools};
use crate::harness::stand_in::{self, Card};
use crate::harness::{Home, Network, Process};
use crate::jobs::Stage;

fn runtime_flag() -> String {
    format!("--onnx-runtime {}", tools().display())
}

fn stage(case: &str) -> Stage {
    let stage = Stage::new(&format!("--sandbox bubblewrap {}", runtime_flag()));
    cases(&stage.client, &[case]);
    stage
}

#[track_caller]
fn cases(home: &Home, arguments: &[&str]) {
    Process::start(python("onnx_cases.py").args(arguments).current_dir(home.path(""))).finish().ok();
}

#[test]
#[ignore = "needs ONNX Runtime and bubblewrap; scripts/test runs it"]
fn minilm_agrees_with_python_and_is_sent_once() {
    let Stage { client, worker, .. } = &stage("minilm");
    client
        .run("job run --onnx model.onnx -i input_ids.npy")
        .exited(125)
        .saying("input attention_mask needs the file attention_mask.npy, holding int64 [batch_size, sequence_length]");

    let line = "job run --json --onnx model.onnx -i input_ids.npy -i attention_mask.npy -i token_type_ids.npy";
    let job = client.run(line).ok().saying(" on CPU) in ").json();
    cases(client, &["compare", "out"]);
    assert!(job["sent_bytes"].as_u64().unwrap() < 10_000, "{job}");
    let receipt = receipt(client, &job);
    assert_eq!([&receipt["kind"], &receipt["model"], &receipt["device"]], ["onnx", "model.onnx", "cpu"]);
    assert!(!std::fs::read_to_string(format!("/proc/{}/maps", worker.id())).unwrap().contains("onnxruntime"));
}

#[test]
#[ignore = "needs ONNX Runtime and bubblewrap; scripts/test runs it"]
fn every_dtype_is_read_in_every_layout() {
    let Stage { client, .. } = &stage("layouts");
    client.run("job run --onnx model.onnx -i .").ok();
    cases(client, &["compare", "out"]);
}

#[test]
#[ignore = "needs ONNX Runtime and bubblewrap; scripts/test runs it"]
fn weights_beside_a_model_are_found_and_files_are_matched_to_inputs() {
    let Stage { client, .. } = &stage("linear");
    client.run("job run --onnx net/model.onnx -i net -i x.npy").ok();
    cases(client, &["compare", "out"]);

    let line = "job run --onnx net/model.onnx -i net -i x.npy -i Serving_x_0.npy -i bias.npy --output biased";
    client.run(line).ok().saying("x.npy is not used");
    // Zeros times the weights, plus the bias that was given.
    assert!(std::fs::read(client.path("biased/_._y_0.npy")).unwrap().ends_with(&2f32.to_ne_bytes().repeat(200)));

    client.run("job run --onnx net/model.onnx -i x.npy").exited(125).saying("send their folder");
}

#[test]
#[ignore = "needs ONNX Runtime and bubblewrap; scripts/test runs it"]
fn a_bad_model_or_input_is_named_and_told_from_a_lack_of_memory() {
    let Stage { client, .. } = &stage("linear");
    let linear = "net/model.onnx -i net";
    for (model, input, code, words) in [
        (linear, "doubles", "INVALID_JOB", "serving/x:0 must be float32 [batch, 3], but doubles.npy is float64 [2, 3]"),
        (linear, "wide", "INVALID_JOB", "but wide.npy is float32 [3, 2]"),
        (linear, "objects", "INVALID_JOB", "pickled Python objects"),
        (linear, "records", "INVALID_JOB", "it holds records"),
        (linear, "dates", "INVALID_JOB", "its dtype <M8[s]"),
        (linear, "archive", "INVALID_JOB", "it is an archive"),
        (linear, "cut", "INVALID_JOB", "promises 24 bytes of data, but 23 follow"),
        ("wide.npy", "x", "INVALID_JOB", "cannot load the model wide.npy"),
        ("list.onnx", "x", "INVALID_JOB", "output list is a Sequence"),
        ("vast.onnx", "size", "OOM_ERROR", "Failed to allocate"),
    ] {
        let job = client.run(&format!("job run --json --onnx {model} -i {input}.npy")).saying(words).json();
        assert_eq!((&job["failure"]["code"], &job["outputs"]), (&json!(code), &json!([])), "{job}");
    }
}

#[test]
#[ignore = "needs ONNX Runtime; scripts/test runs it"]
fn a_job_that_asks_for_a_gpu_never_runs_on_the_cpu() {
    let network = Network::start();
    let provider = network.admit(Home::new().with(stand_in::environment(&[Card::new(1)])), "worker");
    let (_worker, client) = (provider.worker("atlas", &runtime_flag()), &network.admin);
    cases(client, &["linear"]);
    let line = "--onnx net/model.onnx -i net -i x.npy";
    client.run(&format!("job run --gpus 1 {line}")).exited(125).saying("ONNX Runtime has no CUDA");

    // Nor does the child, should CUDA go missing after the worker's start.
    let wheel = tools().join("lib").read_dir().unwrap().next().unwrap().unwrap().path().join("site-packages");
    let files = wheel.join("onnxruntime/capi").read_dir().unwrap().map(|file| file.unwrap().path());
    let library = files.map(|file| file.display().to_string()).find(|file| file.contains("libonnxruntime.so")).unwrap();
    let mut child = client.command(env!("CARGO_BIN_EXE_troupe"));
    child.env("ORT_DISABLE_TELEMETRY", "1").args([onnx::SUBCOMMAND, &library, "cuda", "net/model.onnx"]);
    let done = Process::start(&mut child).finish().saying("cannot use CUDA");
    assert_eq!(onnx::failure(done.code.unwrap()), Some(onnx::Failure::CudaUnavailable));
    assert!(!client.path("out").exists());

    assert_eq!(client.json(&format!("job run {line}"))["device"], "cpu");
}

#[test]
fn a_worker_does_not_start_with_a_runtime_that_is_not_one() {
    let network = Network::start();
    let provider = network.member("worker");
    provider.write("empty/readme", "");
    provider.run("worker --sandbox none --onnx-runtime empty").exited(1).saying("pip install");
    provider.run("worker --sandbox none --onnx-runtime empty/readme").exited(1).saying("not a working ONNX Runtime");
}
