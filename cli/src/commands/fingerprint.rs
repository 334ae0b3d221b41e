//! `troupe fingerprint`

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use troupe_codegen::Schema;

use crate::output::{Output, note};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The service's .proto files; what they import is found and counted too
    #[arg(required = true, value_name = "FILE.proto")]
    files: Vec<PathBuf>,
    /// A folder in which to look for imports, before the files' own
    #[arg(long, short = 'I', value_name = "DIR")]
    include: Vec<PathBuf>,
}

pub(super) fn run(args: &Args, output: &Output) -> Result<()> {
    let schema = Schema::read(&args.files, &args.include)?;
    if schema.methods().is_empty() {
        note("These files define no method. Are they the right ones?");
    }
    output.result(&json!({ "fingerprint": schema.fingerprint() }), schema.fingerprint())
}
