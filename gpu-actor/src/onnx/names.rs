//! File names for a model's inputs and outputs, whose own names may be any text.

use std::collections::HashSet;

/// Leaves room for a number and the extension within a file name's 255 bytes.
const MAX_STEM_BYTES: usize = 200;

/// One file for each name, distinct even where letter case is not told apart.
pub(super) fn files(names: &[String]) -> Vec<String> {
    let stems: Vec<_> = names.iter().map(|name| stem(name)).collect();
    // Names that need no change choose first, so that no other takes their file.
    let mut order: Vec<_> = (0..names.len()).collect();
    order.sort_by_key(|&index| stems[index] != names[index]);
    let (mut files, mut taken) = (vec![String::new(); names.len()], HashSet::new());
    for index in order {
        let stem = &stems[index];
        let mut choices = [format!("{stem}.npy")].into_iter().chain((2..).map(|number| format!("{stem}_{number}.npy")));
        files[index] = choices.find(|file| taken.insert(file.to_lowercase())).expect("there are endless choices");
    }
    files
}

fn stem(name: &str) -> String {
    let kept = |at: usize, letter: char| letter.is_alphanumeric() || (at > 0 && matches!(letter, '.' | '-'));
    let letters = name[..name.floor_char_boundary(MAX_STEM_BYTES)].char_indices();
    let stem: String = letters.map(|(at, letter)| if kept(at, letter) { letter } else { '_' }).collect();
    if stem.is_empty() { "_".into() } else { stem }
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_names_get_plain_and_distinct_files() {
        let names = ["a/b", "a_b", "A_B", "../up", "-rf", "present.0.key", "größe:0", "", &"é".repeat(300)];
        let long = "é".repeat(100);
        let stems = ["a_b_3", "a_b", "A_B_2", "_._up", "_rf", "present.0.key", "größe_0", "_", &long];
        assert_eq!(super::files(&names.map(String::from)), stems.map(|stem| format!("{stem}.npy")));
    }
}
