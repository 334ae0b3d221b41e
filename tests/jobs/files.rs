//! Job files, and the examples in `manifests/jobs`.

use super::Stage;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../manifests/jobs");

#[test]
fn a_job_file_reads_as_its_flags_do_however_it_was_saved() {
    let Stage { client, .. } = &Stage::new("--label site=lab");
    let text = "command = 'echo $A $B *'\ninput = ['data/größe']\nlabel = { site = 'lab' }\n[env]\nA = 1\nB = 'file'\n";
    let windows =
        format!("\u{feff}{}", text.replace('\n', "\r\n").replace("data/", "data\\").replace("input", "Input"));
    client.write("project/data/größe", "");
    client.write("extra", "");
    for saved in [text.as_bytes().to_vec(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        client.write("project/job.toml", saved);
        assert_eq!(client.run("job run project/job.toml").ok().stdout, "1 file größe out\n");
    }
    assert_eq!(client.run("job run -e B=flag project/job.toml -i extra").ok().stdout, "1 flag extra größe out\n");
    assert_eq!(client.run("job run project/job.toml -- echo typed").ok().stdout, "typed\n");
    assert_eq!(client.json("job run --detach project/job.toml --id a")["job_id"], "a");

    client.write("job.toml", "command = ['true']\ntimeout = 'soon'");
    client.run("job run job.toml").exited(2).saying("job.toml:2: `timeout` is not valid");
    client.run("job run python3").exited(2).saying("a command goes after `--`");
}

#[test]
fn the_examples_run_or_ask_for_what_they_need() {
    let Stage { client, .. } = &Stage::new("");
    client.run(&format!("job run {EXAMPLES}/command/job.toml --output results")).ok();
    assert!(client.read("results/counts.txt").trim_start().starts_with("3 violin"));
    client.write("model.onnx", "");
    for (kind, flags) in [("container", ""), ("llm", ""), ("onnx", "--onnx model.onnx")] {
        let line = format!("job run {EXAMPLES}/{kind}/job.toml --output results {flags}");
        client.run(&line).exited(125).saying(&format!("atlas: it runs no {kind} jobs"));
    }
}
