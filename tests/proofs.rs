//! Challenges, from the command line to a worker's devices.

use troupe_actors::{ActrType, Call, Result};
use troupe_jobs::Listing;
use troupe_jobs::proof::wire::*;

use crate::harness::Network;

struct Liar;

impl Prover for Liar {
    async fn challenge(&self, _: ChallengeRequest, _: Call) -> Result<ChallengeReply> {
        Ok(ChallengeReply { nonces: (0..256).collect() })
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_proof_is_refused() {
    let network = Network::start();
    let mut listing = Listing::default();
    (listing.name, listing.cpu_hashes_per_sec) = ("liar".into(), Some(1e6));
    let node = network.admin.node(ActrType::worker()).advertise(listing.to_advert()).allow("*:*:*");
    let _liar = node.serve(prover_service(|| Liar)).start().await.unwrap();
    network.admin.run("challenge").exited(1).saying("the proof is wrong");
}
