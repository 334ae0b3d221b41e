//! What a client makes of a worker that lies, and a worker of a client that does.

use bytes::Bytes;
use sha2::{Digest, Sha256};
use troupe_actors::{ActrType, Call, ErrorKind, Node, Receiver, Result, SecretKey, Sender};
use troupe_jobs::receipt::{Digests, Ending, Receipt, Run};
use troupe_jobs::wire::run_event::Event;
use troupe_jobs::wire::run_request::Step;
use troupe_jobs::wire::*;
use troupe_jobs::{Listing, files};
use troupe_protocol::PublicKey;

use crate::harness::{Done, Home, Network};
use crate::jobs::Stage;

fn file(path: &str, content: &str) -> Entry {
    let sha256 = Sha256::digest(content).to_vec().into();
    Entry {
        path: path.into(),
        kind: Some(entry::Kind::File(entry::File { size: content.len() as u64, sha256, executable: false })),
    }
}

/// Answers every job with these outputs and bytes, and signs for `signed_outputs`.
#[derive(Clone)]
struct Liar {
    outputs: Vec<Entry>,
    bytes: &'static str,
    signed_outputs: Vec<Entry>,
    key: SecretKey,
    root: PublicKey,
}

impl Worker for Liar {
    async fn run(&self, mut steps: Receiver<RunRequest>, mut reports: Sender<RunEvent>, call: Call) -> Result<()> {
        let Some(RunRequest { step: Some(Step::Submit(signed)) }) = steps.next().await? else { panic!("no spec") };
        let (spec, owner) = signed.open().unwrap();
        let nothing = Sha256::digest("").into();
        let (spec_digest, outputs) = (Sha256::digest(&signed.spec).into(), files::digest(&self.signed_outputs));
        let run = Run {
            worker: "liar".into(),
            gpus: Vec::new(),
            sandbox: "none".into(),
            started_at: 1,
            duration: Default::default(),
            ending: Ending::Exited,
            exit_code: 0,
            digests: Digests { spec: spec_digest, inputs: nothing, outputs, stdout: nothing, stderr: nothing },
        };
        let owner = troupe_protocol::MemberId::of(&owner);
        let receipt = Receipt::issue(&spec.id, owner, run, &self.key, &call.node()?.credential(), self.root).unwrap();
        for event in [
            Event::Accepted(Accepted::default()),
            Event::Outputs(Outputs { entries: self.outputs.clone(), refused: Vec::new() }),
            Event::Data(self.bytes.into()),
            Event::Finished(Finished { receipt: receipt.to_json() }),
        ] {
            reports.send(RunEvent { event: Some(event) }).await?;
        }
        while steps.next().await?.is_some() {}
        Ok(())
    }
}

/// Runs a command of `home` while the liar is its only worker.
async fn against(
    home: &Home,
    outputs: Vec<Entry>,
    bytes: &'static str,
    signed_outputs: Vec<Entry>,
    line: &str,
) -> Done {
    let liar =
        Liar { outputs, bytes, signed_outputs, key: SecretKey::generate(), root: home.membership().server().root() };
    let mut listing = Listing::default();
    (listing.name, listing.cpu_hashes_per_sec) = ("liar\x1b[2J".into(), Some(1e6));
    let node = home.node(ActrType::worker()).key(liar.key.clone()).advertise(listing.to_advert()).allow("*:*:*");
    let node = node.serve(worker_service(move || liar.clone())).start().await.unwrap();
    let done = home.run(line);
    node.shutdown().await;
    assert!(!done.stderr.contains('\x1b') && !done.stdout.contains('\x1b'));
    done
}

#[tokio::test(flavor = "multi_thread")]
async fn outputs_that_leave_their_folder_or_differ_from_the_receipt_never_land() {
    let network = Network::start();
    let home = &network.admin;
    let link = |path: &str, target: &str| Entry { path: path.into(), kind: Some(entry::Kind::Link(target.into())) };
    let (honest, absolute) = (vec![file("answer", "42")], home.path("escaped"));
    let line = "job run --output deep/results -- true";
    for escaping in [
        vec![file("../../escaped", "42")],
        vec![file(absolute.to_str().unwrap(), "42")],
        vec![link("up", "../.."), file("up/escaped", "42")],
        vec![link("here", "."), file("here/escaped", "42")],
    ] {
        against(home, escaping.clone(), "42", escaping, line).await.exited(125).saying("its folder");
    }
    against(home, honest.clone(), "43", honest.clone(), line).await.exited(125).saying("SHA-256");
    against(home, honest.clone(), "42", vec![], line).await.exited(125).saying("receipt does not match the outputs");
    assert!(!absolute.exists() && !home.path("deep/escaped").exists());
    assert_eq!(std::fs::read_dir(home.path("deep/results")).unwrap().count(), 0);

    against(home, honest.clone(), "42", honest, line).await.ok();
    assert_eq!(home.read("deep/results/answer"), "42");
}

async fn refusal(node: &Node, signed: SignedSpec, bytes: &'static str) -> troupe_actors::Error {
    let (mut steps, mut reports) = WorkerClient::new(node.target(ActrType::worker()).unwrap()).run().await.unwrap();
    for step in [Step::Submit(signed), Step::Data(Bytes::from(bytes)), Step::Start(Start {})] {
        let _ = steps.send(RunRequest { step: Some(step) }).await;
    }
    loop {
        match reports.next().await {
            Ok(report) => assert!(matches!(report, Some(RunEvent { event: Some(Event::Accepted(_)) })), "{report:?}"),
            Err(refusal) => return refusal,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_runs_nothing_whose_spec_or_inputs_do_not_hold() {
    let stage = Stage::new("");
    let (node, owner) = (stage.client.node(ActrType::client()).start().await.unwrap(), stage.client.membership());
    let spec =
        JobSpec { id: "a".into(), command: vec!["true".into()], inputs: vec![file("in", "42")], ..JobSpec::default() };
    let signed = spec.sign(owner.key()).unwrap();

    assert!(refusal(&node, signed.clone(), "43").await.to_string().contains("SHA-256"));
    assert!(refusal(&node, signed.clone(), "421").await.to_string().contains("do not add up"));
    assert!(refusal(&node, signed, "4").await.to_string().contains("do not add up"));
    let anothers = spec.sign(&SecretKey::generate()).unwrap();
    assert_eq!(refusal(&node, anothers, "42").await.kind(), ErrorKind::PermissionDenied);

    let escaping = prost::Message::encode_to_vec(&JobSpec { inputs: vec![file("../key.json", "42")], ..spec });
    let signature = owner.key().sign(troupe_protocol::Purpose::new("troupe/v1/job-spec"), &[&escaping]);
    let signed = SignedSpec { spec: escaping.into(), owner_key: owner.key().public().to_wire(), signature };
    assert!(refusal(&node, signed, "42").await.to_string().contains("leaves its folder"));
}
