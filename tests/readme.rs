//! The README's examples are the compiled ones.

#[test]
fn it_shows_the_echo_example_as_it_is_and_each_half_fits_25_lines() {
    let readme = include_str!("../README.md");
    for example in [
        include_str!("../manifests/echo/examples/echo-server.rs"),
        include_str!("../manifests/echo/examples/echo-client.rs"),
    ] {
        assert!(readme.contains(&format!("```rust\n{example}```")), "the README lacks:\n{example}");
        assert!(example.lines().count() <= 25);
    }
}
