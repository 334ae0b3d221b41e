//! Members: the machines that joined a server, and what their roles allow.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{ActrType, ParseError, PublicKey};

/// What a member may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Calls actors and runs jobs.
    Client,
    /// Takes jobs, and may look around, but not run any.
    Worker,
    /// A client that may also serve types of its own.
    Actor,
    /// All of these, and manages the server.
    Admin,
}

impl Role {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Worker => "worker",
            Self::Actor => "actor",
            Self::Admin => "admin",
        }
    }

    pub fn may_register(self, actr_type: &ActrType) -> bool {
        *actr_type == ActrType::client()
            || match self {
                Self::Client => false,
                Self::Worker => *actr_type == ActrType::worker(),
                Self::Actor => !actr_type.is_reserved(),
                Self::Admin => true,
            }
    }
}

impl FromStr for Role {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        [Self::Client, Self::Worker, Self::Actor, Self::Admin]
            .into_iter()
            .find(|role| text.eq_ignore_ascii_case(role.as_str()))
            .ok_or_else(|| ParseError::new(text, "a role", "choose client, worker, actor or admin"))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A member as a credential names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Member {
    pub key: PublicKey,
    pub role: Role,
}

impl Member {
    pub fn new(key: PublicKey, role: Role) -> Self {
        Self { key, role }
    }

    pub fn id(&self) -> MemberId {
        MemberId::of(&self.key)
    }
}

/// A member's short name: `m-` and the first 20 hex digits of its key's SHA-256.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct MemberId([u8; 10]);

impl MemberId {
    pub fn of(key: &PublicKey) -> Self {
        let digest = Sha256::digest(key.as_bytes());
        Self(std::array::from_fn(|index| digest[index]))
    }
}

impl FromStr for MemberId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let digits = text.strip_prefix("m-").or_else(|| text.strip_prefix("M-"));
        digits
            .and_then(|digits| hex::FromHex::from_hex(digits).ok().map(Self))
            .ok_or_else(|| ParseError::new(text, "a member id", "write m- and 20 hex digits"))
    }
}

impl TryFrom<String> for MemberId {
    type Error = ParseError;

    fn try_from(text: String) -> Result<Self, ParseError> {
        text.parse()
    }
}

impl From<MemberId> for String {
    fn from(id: MemberId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "m-{}", hex::encode(self.0))
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_role_limits_the_types_it_registers() {
        let types = [ActrType::client(), ActrType::worker(), "acme:Echo:1".parse().unwrap()];
        let allowed = |role: Role| types.each_ref().map(|actr_type| role.may_register(actr_type));
        assert_eq!(allowed(Role::Client), [true, false, false]);
        assert_eq!(allowed(Role::Worker), [true, true, false]);
        assert_eq!(allowed(Role::Actor), [true, false, true]);
        assert_eq!(allowed(Role::Admin), [true, true, true]);
    }

    #[test]
    fn a_member_id_is_pinned_and_parses_back() {
        let id = MemberId::of(&PublicKey::from_slice(&[0; 32]).unwrap());
        assert_eq!(id.to_string(), "m-66687aadf862bd776c8f");
        assert_eq!("M-66687AADF862BD776C8F".parse(), Ok(id));
    }
}
