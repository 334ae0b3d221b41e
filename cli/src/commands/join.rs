//! `troupe join`

use std::io::Read;
use std::path::Path;

use anyhow::Result;
use serde_json::json;
use troupe_protocol::{Role, decode_text};
use troupe_uplink::{Invite, Membership};

use crate::output::{Output, note};
use crate::values;

/// A token has about 150.
const MAX_TOKEN_BYTES: u64 = 8192;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What `troupe invite` printed; with -, it is read from stdin and so stays out of the process list
    token: String,
    /// What the server's admin sees this member as [default: the machine's name]
    #[arg(long)]
    name: Option<String>,
}

pub(super) async fn run(Args { mut token, name }: Args, home: &Path, output: &Output) -> Result<()> {
    if token == "-" {
        let mut bytes = Vec::new();
        std::io::stdin().take(MAX_TOKEN_BYTES).read_to_end(&mut bytes)?;
        token = decode_text(&bytes);
    }
    let invite: Invite = token.parse()?;
    let membership = Membership::join(&invite, &name.unwrap_or_else(values::machine_name), home).await?;
    let (member, name, url) = (membership.member(), membership.name(), membership.public_url());
    output.result(
        &json!({ "member": member.id(), "name": name, "role": member.role, "realm_id": membership.realm_id(), "server": url }),
        format_args!("Joined {url} as {name} ({}, {}).", member.role, member.id()),
    )?;
    note(match member.role {
        Role::Worker => "Next, offer this machine: troupe worker",
        Role::Actor => "Next, write an actor or host a package: troupe new NAME; troupe run FILE.actr",
        _ => "Next, see who is there and run a job: troupe workers; troupe job run -- uname -a",
    });
    Ok(())
}
