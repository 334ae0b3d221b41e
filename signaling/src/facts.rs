//! A profile's labels and resources in one small array. Walking the maps of 10,000 profiles misses the cache at
//! every step, and takes several times as long as the rest of a query.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use troupe_protocol::wire::actr::Profile;
use troupe_protocol::wire::actr::requirement::Condition;

/// Its key is secret, so two names share their 64 bits only by chance.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A resource's name and amount, or a label's name and value together.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fact {
    hash: u64,
    amount: f64,
}

impl Fact {
    pub(crate) fn wanted(name: &str, condition: &Condition) -> Self {
        match condition {
            Condition::Equals(value) => Self::label(name, value),
            Condition::AtLeast(amount) => Self::resource(name, *amount),
        }
    }

    fn label(name: &str, value: &str) -> Self {
        Self { hash: HASHER.hash_one((name, Some(value))), amount: 0.0 }
    }

    fn resource(name: &str, amount: f64) -> Self {
        Self { hash: HASHER.hash_one((name, None::<&str>)), amount }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Facts(Arc<[Fact]>);

impl Facts {
    pub(crate) fn of(profile: &Profile) -> Self {
        let labels = profile.labels.iter().map(|(name, value)| Fact::label(name, value));
        let resources = profile.resources.iter().map(|(name, amount)| Fact::resource(name, *amount));
        let mut facts: Vec<_> = labels.chain(resources).collect();
        facts.sort_unstable_by_key(|fact| fact.hash);
        Self(facts.into())
    }

    pub(crate) fn meet(&self, wanted: Fact) -> bool {
        self.0.binary_search_by_key(&wanted.hash, |fact| fact.hash).is_ok_and(|at| self.0[at].amount >= wanted.amount)
    }
}
