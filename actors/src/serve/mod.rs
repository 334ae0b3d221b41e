//! Serving: from a request's arrival, through the mailbox and the actor, to its answer.

mod call;
mod delivery;
mod from_host;
mod host;
mod mailbox;
mod recent;
mod reception;
mod service;

pub use call::Call;
pub(crate) use mailbox::Mailbox;
pub(crate) use reception::{Reception, check_acl};
pub(crate) use service::Input;
pub use service::{Service, ServiceBuilder};
