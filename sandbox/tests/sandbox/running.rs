//! What a program is given, and what comes back.

use std::fs;
use std::os::unix::fs::symlink;

use troupe_sandbox::{Program, Sandbox, SpawnError, remove_workdir};

use crate::harness::{Home, in_each_sandbox, output, run, set_mode};

in_each_sandbox!(
    inputs_become_outputs,
    the_working_folder_is_where_it_is_said_to_be,
    shared_paths_keep_their_names,
    links_among_the_systems_folders_stay_links,
    exit_codes_are_a_shells,
    a_program_that_cannot_start_says_why,
    arguments_stay_arguments,
    the_environment_is_only_what_was_given,
    only_the_standard_descriptors_are_open,
    bad_requests_are_refused,
    whatever_a_job_leaves_is_removed,
);

async fn inputs_become_outputs(sandbox: Sandbox) {
    let home = Home::new();
    let input = home.work.join("data/words");
    fs::create_dir(home.work.join("data")).unwrap();
    fs::write(&input, "b\na\n").unwrap();
    set_mode(&input, 0o600);
    let script = "echo c >>data/words && mkdir out && sort data/words >out/sorted && echo fine && echo note >&2";
    assert_eq!(run(&sandbox, home.shell(script)).await, (0, "fine\n".into(), "note\n".into()));
    assert_eq!(fs::read_to_string(home.work.join("out/sorted")).unwrap(), "a\nb\nc\n");
}

async fn the_working_folder_is_where_it_is_said_to_be(sandbox: Sandbox) {
    let home = Home::new();
    assert_eq!(output(&sandbox, home.shell("pwd")).await, format!("{}\n", sandbox.work_path(&home.work).display()));
}

async fn shared_paths_keep_their_names(sandbox: Sandbox) {
    let home = Home::new();
    let [tool, open, closed, link] = ["my tool", "o,pen", "closed", "link"].map(|name| home.path().join(name));
    for (folder, mode) in [(&open, 0o755), (&closed, 0o700)] {
        fs::create_dir(folder).unwrap();
        fs::write(folder.join("file"), "text\n").unwrap();
        set_mode(&folder.join("file"), mode & 0o666);
        set_mode(folder, mode);
    }
    assert!(std::process::Command::new("cp").arg("/bin/cat").arg(&tool).status().unwrap().success());
    set_mode(&tool, 0o700);
    symlink("o,pen/file", &link).unwrap();
    let argv = [&tool, &open.join("file"), &closed.join("file"), &link];
    let program = home.program(&argv.map(|path| path.to_str().unwrap())).hide(home.path());
    let program = [&tool, &open, &closed, &link].into_iter().fold(program, Program::share);
    assert_eq!(output(&sandbox, program).await, "text\n".repeat(3));
}

async fn links_among_the_systems_folders_stay_links(sandbox: Sandbox) {
    let real = format!("{}\n", fs::canonicalize("/bin").unwrap().display());
    assert_eq!(output(&sandbox, Home::new().program(&["realpath", "/bin"])).await, real);
}

async fn exit_codes_are_a_shells(sandbox: Sandbox) {
    let home = Home::new();
    for (script, code) in [
        ("exit 3", 3),
        ("exit 255", 255),
        ("kill -KILL $$", 137),
        ("kill -INT $$", 130),
        ("kill -PIPE $$", 141),
        ("trap '' TERM; kill 0; exit 4", 4),
    ] {
        assert_eq!(run(&sandbox, home.shell(script)).await, (code, String::new(), String::new()), "{script}");
    }
}

async fn a_program_that_cannot_start_says_why(sandbox: Sandbox) {
    let home = Home::new();
    fs::write(home.work.join("plain"), "").unwrap();
    for (name, expected) in [("no-such-program", 127), ("--version", 127), ("a=b", 127), ("./plain", 126)] {
        let (code, stdout, stderr) = run(&sandbox, home.program(&[name, "true"]).env("PATH", "/usr/bin:/bin")).await;
        assert_eq!((code, stdout.as_str()), (expected, ""), "{name}: {stderr}");
        assert!(stderr.contains(name.trim_start_matches('.')), "{stderr}");
    }
}

async fn arguments_stay_arguments(sandbox: Sandbox) {
    let home = Home::new();
    let words = ["", "two words", "$HOME", "*", "; exit 1", "--bind", "'\"\n", "é"];
    let expected: String = words.iter().map(|word| format!("[{word}]")).collect();
    fs::create_dir(home.work.join("-d")).unwrap();
    for name in ["--help", "-d/tool", "a=b"] {
        symlink("/usr/bin/printf", home.work.join(name)).unwrap();
        let program = home.program(&[&[name, "[%s]"][..], &words].concat()).env("PATH", ".");
        assert_eq!(output(&sandbox, program).await, expected);
    }
}

async fn the_environment_is_only_what_was_given(sandbox: Sandbox) {
    let home = Home::new();
    let listing = output(&sandbox, home.program(&["env"]).env("GIVEN", "a b=c").env("LANG", "C")).await;
    let mut names: Vec<_> = listing.lines().map(|line| line.split_once('=').unwrap().0).collect();
    names.retain(|name| !["PWD", "SHLVL", "_"].contains(name));
    if sandbox.name() == "container" {
        names.retain(|name| !["HOSTNAME", "NVIDIA_VISIBLE_DEVICES", "TERM", "container"].contains(name));
    }
    names.sort_unstable();
    assert_eq!(names, ["GIVEN", "HOME", "LANG", "PATH", "TMPDIR"]);
    assert!(listing.contains("GIVEN=a b=c\n") && listing.contains("LANG=C\n"), "{listing}");
    let workers_path = format!("PATH={}\n", std::env::var("PATH").unwrap());
    assert!(sandbox.name() != "none" || listing.contains(&workers_path), "{listing}");
}

async fn only_the_standard_descriptors_are_open(sandbox: Sandbox) {
    let home = Home::new();
    let _inheritable = rustix::io::dup(fs::File::open(home.path()).unwrap()).unwrap();
    // The fourth is the folder that `ls` is reading.
    assert_eq!(output(&sandbox, home.program(&["ls", "/proc/self/fd"])).await, "0\n1\n2\n3\n");
    assert_eq!(output(&sandbox, home.program(&["readlink", "/proc/self/fd/0"])).await, "/dev/null\n");
}

async fn bad_requests_are_refused(sandbox: Sandbox) {
    let home = Home::new();
    let refusal = |program| sandbox.spawn(program).unwrap_err();
    assert!(matches!(refusal(home.program(&[])), SpawnError::NoCommand));
    assert!(matches!(refusal(home.program(&["echo", "a\0b"])), SpawnError::NulByte));
    assert!(matches!(refusal(home.shell(":").env("A", "a\0b")), SpawnError::NulByte));
    for name in ["", "1A", "A=B", "A.B", "A\0"] {
        assert!(matches!(refusal(home.shell(":").env(name, "")), SpawnError::VariableName(_)), "{name}");
    }
    let nowhere = Program::new(vec!["true".into()], &home.path().join("missing"));
    assert!(matches!(refusal(nowhere), SpawnError::Workdir { .. }));
}

async fn whatever_a_job_leaves_is_removed(sandbox: Sandbox) {
    let home = Home::new();
    let kept = home.path().join("kept");
    fs::create_dir(&kept).unwrap();
    fs::write(kept.join("file"), "").unwrap();
    // Nesting by renames makes a tree deeper than any path can name.
    let script = r#"set -e
        ln -s "$KEPT" link; mkfifo pipe; mkdir -p closed/in "$TMPDIR/closed/in"; : >closed/in/file
        levels=d; for _ in $(seq 500); do levels=$levels/d; done; mkdir top
        for _ in $(seq 6); do mkdir -p "new/$levels"; mv top "new/$levels"; mv new top; done
        chmod 000 closed/in closed "$TMPDIR/closed" "$TMPDIR" ."#;
    output(&sandbox, home.shell(script).env("KEPT", kept.to_str().unwrap())).await;
    remove_workdir(&home.work).unwrap();
    assert_eq!(fs::read_dir(home.path().join("jobs")).unwrap().count(), 0);

    remove_workdir(&home.work).expect("a folder that is gone is no error");
    symlink(&kept, &home.work).unwrap();
    remove_workdir(home.work.join("")).unwrap();
    assert!(kept.join("file").exists() && !home.work.exists());
}
