//! A job's spec: its limits, and its owner's signature.

use prost::Message;
use troupe_protocol::{PublicKey, Purpose, SecretKey};

use crate::files::{self, FileError};
use crate::wire::{JobSpec, SignedSpec};

const JOB_SPEC: Purpose = Purpose::new("troupe/v1/job-spec");
const MAX_NAME_BYTES: usize = 64;
/// Linux takes no single argument longer than this.
const MAX_COMMAND_BYTES: usize = 128 << 10;
const MAX_ARGUMENTS: usize = 4096;
/// Room for the longest list of inputs, at about 150 bytes each. Decoded, it takes several times as much.
pub(crate) const MAX_SPEC_BYTES: usize = 16 << 20;

/// The folder of a job's outputs, within its working folder.
pub const OUTPUT_FOLDER: &str = "out";

/// Why a job cannot be submitted or taken.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SpecError {
    #[error("{0:?} will not do: use 1 to 64 letters, digits, '.', '_' and '-', starting with a letter or digit")]
    Name(String),
    #[error("the job has no command; put one after `--`")]
    NoCommand,
    #[error("a command has at most 4,096 arguments and 128 KiB, and no NUL; put a longer one in a script")]
    Command,
    #[error("no input may be named `out`, which is where the outputs go; rename it")]
    InputNamedOut,
    #[error("the job's list of inputs is over 16 MiB; pack small files into an archive")]
    TooLarge,
    #[error("the job's spec is not signed by its owner")]
    Unsigned,
    #[error("the job's spec does not decode; run the same version of Troupe at both ends")]
    Malformed,
    #[error(transparent)]
    Files(#[from] FileError),
}

/// Checks the id of a job or the name of a worker. Both end up in file names.
pub fn check_name(name: &str) -> Result<(), SpecError> {
    let fits = name.len() <= MAX_NAME_BYTES
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-'));
    if fits { Ok(()) } else { Err(SpecError::Name(name.chars().take(2 * MAX_NAME_BYTES).collect())) }
}

impl JobSpec {
    pub(crate) fn check(&self) -> Result<(), SpecError> {
        check_name(&self.id)?;
        if self.command.first().is_none_or(String::is_empty) {
            return Err(SpecError::NoCommand);
        }
        if self.command.len() > MAX_ARGUMENTS
            || self.command.iter().map(|argument| argument.len() + 1).sum::<usize>() > MAX_COMMAND_BYTES
            || self.command.iter().any(|argument| argument.contains('\0'))
        {
            return Err(SpecError::Command);
        }
        if self.inputs.iter().any(|entry| entry.path == OUTPUT_FOLDER) {
            return Err(SpecError::InputNamedOut);
        }
        files::check(&self.inputs)?;
        Ok(())
    }

    /// Checks the spec, and signs it with the key of the member that owns the job.
    pub fn sign(&self, owner: &SecretKey) -> Result<SignedSpec, SpecError> {
        self.check()?;
        let spec = self.encode_to_vec();
        if spec.len() > MAX_SPEC_BYTES {
            return Err(SpecError::TooLarge);
        }
        Ok(SignedSpec {
            signature: owner.sign(JOB_SPEC, &[&spec]),
            spec: spec.into(),
            owner_key: owner.public().to_wire(),
        })
    }
}

impl SignedSpec {
    /// The spec and its owner's key, once the signature and the limits are checked.
    pub fn open(&self) -> Result<(JobSpec, PublicKey), SpecError> {
        if self.spec.len() > MAX_SPEC_BYTES {
            return Err(SpecError::TooLarge);
        }
        let owner = PublicKey::from_slice(&self.owner_key).ok_or(SpecError::Unsigned)?;
        owner.verify(JOB_SPEC, &[&self.spec], &self.signature).map_err(|_| SpecError::Unsigned)?;
        let spec = JobSpec::decode(self.spec.clone()).map_err(|_| SpecError::Malformed)?;
        spec.check()?;
        Ok((spec, owner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec() -> JobSpec {
        JobSpec { id: "first".into(), command: vec!["true".into()], ..JobSpec::default() }
    }

    #[test]
    fn a_spec_opens_only_as_its_owner_signed_it() {
        let owner = SecretKey::from_seed([1; 32]);
        let signed = spec().sign(&owner).unwrap();
        assert_eq!(signed.open().unwrap(), (spec(), owner.public()));
        let edited = SignedSpec { spec: JobSpec { gpus: 8, ..spec() }.encode_to_vec().into(), ..signed };
        assert!(matches!(edited.open(), Err(SpecError::Unsigned)));
    }

    #[test]
    fn an_id_cannot_be_a_path_or_an_option() {
        for id in ["", "..", "a/b", "-rf", &"a".repeat(65)] {
            assert!(matches!(JobSpec { id: id.into(), ..spec() }.check(), Err(SpecError::Name(_))), "{id}");
        }
    }

    #[test]
    fn a_command_is_bounded() {
        let check = |command: Vec<String>| JobSpec { command, ..spec() }.check();
        assert!(matches!(check(vec![]), Err(SpecError::NoCommand)));
        assert!(matches!(check(vec!["a\0".into()]), Err(SpecError::Command)));
        assert!(matches!(check(vec!["a".repeat(MAX_COMMAND_BYTES)]), Err(SpecError::Command)));
    }
}
