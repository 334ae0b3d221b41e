use troupe_protocol::{ActrId, KeyCertificate, Member, Role};

use super::*;

fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32])
}

const ROOT: u8 = 1;
const WORKER: u8 = 3;
const OWNER: u8 = 5;

fn issue(signer: ActrType, gpus: &[&str]) -> Result<Receipt, ReceiptError> {
    let mut identity = Identity::new(ActrId::new(1, 9, signer), 100, 200);
    identity.holder_key = Some(key(WORKER).public());
    identity.member = Some(Member::new(key(4).public(), Role::Worker));
    let certificate = KeyCertificate::issue(&key(ROOT), 1, key(2).public(), 200);
    let credential = AIdCredential::issue(&identity, &key(2), &certificate);
    let run = Run {
        worker: "atlas".into(),
        gpus: gpus.iter().map(|&uuid| uuid.into()).collect(),
        sandbox: "bubblewrap".into(),
        started_at: 150,
        duration: Duration::from_millis(2500),
        rate: "0.000003".parse().unwrap(),
        ..Run::default()
    };
    let owner = MemberId::of(&key(OWNER).public());
    let mut receipt = Receipt::issue("job", owner, run, &key(WORKER), &credential, key(ROOT).public())?;
    receipt.countersign(&key(OWNER));
    Ok(receipt)
}

fn verify(text: &str) -> Result<Statement, ReceiptError> {
    Receipt::parse(text)?.verify(&key(ROOT).public())
}

#[test]
fn cpu_work_is_never_called_gpu_work() {
    let stated = |gpus| verify(&issue(ActrType::worker(), gpus).unwrap().to_json()).unwrap();
    let (cpu, gpu) = (stated(&[]), stated(&["GPU-a", "GPU-b"]));
    assert_eq!((cpu.device.as_str(), cpu.unit_type, cpu.units), ("cpu", UnitType::CpuSeconds, 2.5));
    assert_eq!((gpu.device.as_str(), gpu.unit_type, gpu.units), ("GPU-a,GPU-b", UnitType::GpuSeconds, 5.0));
    assert_eq!((cpu.price.millionths(), gpu.price.millionths()), (7, 15));
}

#[test]
fn every_edited_character_is_noticed() {
    let text = serde_json::to_string(&issue(ActrType::worker(), &[]).unwrap()).unwrap();
    verify(&text).unwrap();
    for (index, character) in text.char_indices().filter(|(_, character)| character.is_ascii_alphanumeric()) {
        let mut edited = text.clone();
        edited.replace_range(index..=index, if character == '7' { "8" } else { "7" });
        assert!(verify(&edited).is_err(), "{edited}");
    }
}

#[test]
fn signing_an_edited_payload_with_another_key_does_not_help() {
    let mut receipt = issue(ActrType::worker(), &[]).unwrap();
    receipt.payload["units"] = 9000.0.into();
    receipt.signature = Signature::new(None, receipt.signature.key_id.clone(), &key(9), &receipt.payload);
    assert!(verify(&receipt.to_json()).unwrap_err().to_string().contains("not by the key in the worker's credential"));
}

#[test]
fn only_a_worker_under_the_pinned_root_counts() {
    assert!(issue(ActrType::client(), &[]).unwrap_err().to_string().contains("no worker"));
    let mut receipt = issue(ActrType::worker(), &[]).unwrap();
    assert!(matches!(receipt.verify(&key(9).public()), Err(ReceiptError::OtherRoot(_))));
    receipt.chain.root_key = key(9).public();
    assert!(matches!(receipt.verify(&key(9).public()), Err(ReceiptError::Credential(_))));
}
