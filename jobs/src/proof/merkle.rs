//! A binary hash tree. Its leaves are padded with zeros to a power of two, so every path has the same length.

use sha2::{Digest, Sha256};

pub type Hash = [u8; 32];

/// Takes 64 bytes for each leaf, padding included.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tree {
    /// From the leaves to the root.
    levels: Vec<Vec<Hash>>,
}

impl Tree {
    pub fn new(mut leaves: Vec<Hash>) -> Self {
        leaves.resize(leaves.len().next_power_of_two(), [0; 32]);
        let mut levels = vec![leaves];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            levels.push(level.as_chunks().0.iter().map(|[left, right]| parent(left, right)).collect());
        }
        Self { levels }
    }

    pub fn root(&self) -> Hash {
        self.levels[self.levels.len() - 1][0]
    }

    /// The hashes beside the way from a leaf to the root, end to end. `None` if there is no such leaf.
    pub fn path(&self, leaf: u32) -> Option<Vec<u8>> {
        self.levels[0].get(leaf as usize)?;
        let below_root = self.levels[..self.levels.len() - 1].iter().enumerate();
        Some(below_root.flat_map(|(height, level)| level[(leaf as usize >> height) ^ 1]).collect())
    }
}

/// The root that `path` leads to from leaf `index` of `leaves`, if it has the right length.
pub(super) fn root_of(leaf: Hash, index: u32, leaves: u32, path: &[u8]) -> Option<Hash> {
    let climb = |hash, (height, sibling)| match index >> height & 1 {
        0 => parent(&hash, sibling),
        _ => parent(sibling, &hash),
    };
    let fits = path.len() == 32 * leaves.next_power_of_two().ilog2() as usize;
    fits.then(|| path.as_chunks().0.iter().enumerate().fold(leaf, climb))
}

fn parent(left: &Hash, right: &Hash) -> Hash {
    Sha256::new().chain_update(left).chain_update(right).finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_holds_for_its_own_leaf_and_place_alone() {
        for count in [2u8, 3, 16, 17] {
            let tree = Tree::new((1..=count).map(|byte| [byte; 32]).collect());
            for index in 0..count {
                let (leaf, path) = ([index + 1; 32], tree.path(index.into()).unwrap());
                let holds =
                    |leaf, at: u8, path: &[u8]| root_of(leaf, at.into(), count.into(), path) == Some(tree.root());
                assert!(holds(leaf, index, &path));
                assert!(!holds([99; 32], index, &path) && !holds(leaf, index ^ 1, &path));
                assert!(!holds(leaf, index, &[&path[..], &[0]].concat()) && !holds(tree.root(), index, &[]));
            }
            assert_eq!(tree.path(32), None);
        }
    }
}
