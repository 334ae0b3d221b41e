//! The service that answers challenges.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use troupe_actors::{Call, Error, ErrorKind, Result, Service};
use troupe_jobs::CPU;
use troupe_jobs::proof::wire::{self, ChallengeReply, ChallengeRequest};
use troupe_jobs::proof::{self, Puzzle};

use crate::devices::Devices;
use crate::prover;

const LONGEST_CHALLENGE_SECS: f64 = 60.0;

pub(crate) fn service(devices: Arc<Devices>) -> Service {
    let names = devices.gpus().iter().map(|gpu| gpu.uuid.as_str()).chain([CPU]);
    let turns = names.map(|name| (name.to_owned(), Arc::default())).collect();
    let handlers = Handlers { devices, turns };
    wire::prover_service(move || handlers.clone())
}

#[derive(Clone)]
struct Handlers {
    devices: Arc<Devices>,
    turns: HashMap<String, Arc<Mutex<()>>>,
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidArgument, why)
}

fn internal(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Internal, why)
}

impl wire::Prover for Handlers {
    async fn challenge(&self, request: ChallengeRequest, call: Call) -> Result<ChallengeReply> {
        let member = call.caller().identity.as_ref().and_then(|identity| identity.member);
        let advice = "a worker serves members only, not holders of a realm secret; run `troupe join`";
        let verifier = member.ok_or_else(|| Error::new(ErrorKind::PermissionDenied, advice))?;
        let nonce = request.nonce[..].try_into().map_err(|_| invalid("a challenge's nonce has 32 bytes"))?;
        let turn = self.turns.get(&request.device).ok_or_else(|| invalid("it has no such device"))?;
        let busy = |_| Error::new(ErrorKind::Unavailable, "it is answering another challenge; try again shortly");
        let turn = turn.clone().try_lock_owned().map_err(busy)?;
        let node = call.node()?;
        let own_key = node.credential().verify_chain(&node.root_key()).map_err(internal)?.holder_key;
        let own_key = own_key.ok_or_else(|| internal("its credential names no key"))?;
        let puzzle = Puzzle::new(&nonce, &verifier.key, &own_key, &request.device, request.target);
        let gpu = self.devices.gpu(&request.device).cloned();
        let stop = Arc::new(AtomicBool::new(false));
        let _stop_if_dropped = StopOnDrop(stop.clone());
        let solved = spawn_blocking(move || {
            let _turn = turn;
            let rate = prover::estimate_rate(gpu.as_ref()).map_err(internal)?;
            if proof::expected_hashes(puzzle.target()) > rate * LONGEST_CHALLENGE_SECS {
                return Err(invalid("that challenge would take over a minute; ask for a shorter one"));
            }
            prover::solve(gpu.as_ref(), &puzzle, &stop).map_err(internal)
        });
        Ok(ChallengeReply { nonces: solved.await.map_err(internal)?? })
    }
}

struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
