//! Both proofs on every core, each by the fastest code that this CPU can run.

mod multiply;
mod search;
#[cfg(target_arch = "x86_64")]
mod sha_x86;
#[cfg(target_arch = "x86_64")]
mod tile_x86;

use std::thread;
use std::time::Instant;

pub(super) use multiply::leaves;
pub(super) use search::{choose_hash_path, search, solutions};

/// The best of this many short trials is seldom one that the scheduler interrupted.
const TRIALS: usize = 5;

/// One way to do a piece of work, with the name of the instructions that it uses.
type Path<F> = (&'static str, F);

/// Times each path, since no order holds for all CPUs: SHA-NI beats AVX-512 on some and loses on others. One whose
/// result differs from that of `portable` is left out.
fn fastest<F: Copy, T: PartialEq>(portable: F, tuned: Vec<Path<F>>, trial: impl Fn(F) -> T) -> F {
    let expected = trial(portable);
    let sound = tuned.into_iter().filter(|&(name, path)| {
        let agrees = trial(path) == expected;
        if !agrees {
            tracing::warn!("the {name} code is not used for proofs, as it computes wrongly on this CPU");
        }
        agrees
    });
    let time = |path| {
        let start = Instant::now();
        std::hint::black_box(trial(path));
        start.elapsed()
    };
    let best = sound.chain([("portable", portable)]).min_by_key(|&(_, path)| (0..TRIALS).map(|_| time(path)).min());
    best.inspect(|(name, _)| tracing::debug!("a proof uses the {name} code")).map_or(portable, |(_, path)| path)
}

fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

fn on_every_core(work: impl Fn() + Sync) {
    thread::scope(|scope| {
        for _ in 1..cores() {
            if let Err(error) = thread::Builder::new().name("prover".to_owned()).spawn_scoped(scope, &work) {
                tracing::warn!("proving on fewer cores, as a thread cannot be started: {error}");
                break;
            }
        }
        work();
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_computes_wrongly_is_never_chosen() {
        assert_eq!(fastest(7, vec![("wrong", 8); 20], |path| path), 7);
    }
}
