//! An `llm` job: the provider's own server does the work, and its tokens are the job's stdout.

use std::path::Path;
use std::time::Instant;

use troupe_jobs::receipt::Tokens;
use troupe_jobs::spec::OUTPUT_FOLDER;
use troupe_jobs::wire::Phase;
use troupe_jobs::{Code, Failure};

use super::Job;
use super::log::LogWriter;
use super::run::Exit;
use crate::disk_failure;
use crate::llm::{LlmError, Request, Server};

pub(crate) fn failure(error: LlmError) -> Failure {
    if matches!(error, LlmError::BadRequest(_)) { Code::InvalidJob } else { Code::BackendFailed }.because(error)
}

/// An error means that the server did not take the request.
pub(super) async fn generate(
    job: &Job,
    (server, request, chunks): (&Server, &Request, bool),
    workdir: &Path,
    log: &mut LogWriter,
) -> Result<Exit, Failure> {
    let started = Instant::now();
    let mut generation = job.unless_stopped(async { server.generate(request).await.map_err(failure) }).await?;
    job.enter(Phase::Running);
    let streaming = async {
        loop {
            let next = async {
                job.log.room().await;
                generation.next().await.map_err(failure)
            };
            let Some(piece) = job.unless_stopped(next).await? else { return Ok(()) };
            let text = if chunks { piece.chunk + "\n" } else { piece.text };
            log.append(false, text.as_bytes()).await.map_err(|error| disk_failure("write the job's log", error))?;
        }
    };
    let streamed: Result<(), Failure> = streaming.await;
    let (usage, response, mut tokens) = (generation.usage(), generation.response(), Tokens::default());
    drop(generation);
    (tokens.prompt, tokens.completion) = (usage.prompt_tokens, usage.completion_tokens);
    let saved = tokio::fs::write(workdir.join(OUTPUT_FOLDER).join("response.json"), format!("{response:#}\n")).await;
    let failure = streamed.err().or(saved.err().map(|error| disk_failure("save the answer", error)));
    Ok(Exit { code: failure.is_some().into(), failure, duration: started.elapsed(), tokens: Some(tokens) })
}
