//! The worker's client for language model servers: against llama.cpp, and against servers that misbehave.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri};
use serde_json::{Value, json};
use troupe_gpu_actor::llm::{Generation, LlmError, Piece, Request, Server, Usage};

use super::{API_KEY, GPT2, Llama};
use crate::harness::patiently;

async fn start(server: &Server, body: Value) -> Result<Generation, LlmError> {
    patiently(server.generate(&Request::parse(GPT2, &body.to_string(), 1000)?)).await
}

async fn rest(generation: &mut Generation) -> Result<Vec<Piece>, LlmError> {
    let mut pieces = Vec::new();
    while let Some(piece) = patiently(generation.next()).await? {
        pieces.push(piece);
    }
    Ok(pieces)
}

#[tokio::test]
#[ignore = "needs llama.cpp; scripts/test runs it"]
async fn llama_cpp_streams_counts_refuses_and_stops() {
    let llama = Llama::start();
    let keyless = Server::new(&llama.url, None).unwrap();
    let refusal = start(&keyless, json!({ "prompt": "a" })).await.err().unwrap();
    assert!(matches!(&refusal, LlmError::Unavailable(why) if why.contains("API key")), "{refusal}");
    let server = Server::new(&format!("{}/v1/", llama.url), Some(API_KEY.into())).unwrap();
    assert_eq!(server.models().await.unwrap(), [GPT2]);

    let asked = json!({ "prompt": "The capital of France is", "max_tokens": 3, "temperature": 0, "logprobs": 1 });
    let mut completion = start(&server, asked).await.unwrap();
    let pieces = rest(&mut completion).await.unwrap();
    assert_eq!(pieces.iter().map(|piece| &*piece.text).collect::<Vec<_>>(), [" the", " capital", " of", ""]);
    assert!(pieces.iter().all(|piece| !piece.chunk.contains("models/") && !piece.chunk.contains("cache")));
    let response = completion.response();
    assert_eq!(response["choices"][0]["text"], " the capital of");
    assert_eq!(response["choices"][0]["logprobs"]["content"].as_array().unwrap().len(), 3);
    assert_eq!(response["usage"], json!({ "prompt_tokens": 5, "completion_tokens": 3, "total_tokens": 8 }));

    let messages = json!([{ "role": "user", "content": [{ "type": "text", "text": "Hi" }] }]);
    let schema = json!({ "type": "object", "properties": { "a": { "const": 1 } }, "required": ["a"] });
    let format = json!({ "type": "json_schema", "json_schema": { "name": "a", "schema": schema } });
    let asked = json!({ "messages": messages, "response_format": format, "temperature": 0, "max_tokens": 60 });
    let mut chat = start(&server, asked).await.unwrap();
    let text: String = rest(&mut chat).await.unwrap().into_iter().map(|piece| piece.text).collect();
    assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), json!({ "a": 1 }));
    assert_eq!(chat.response()["choices"][0]["message"], json!({ "role": "assistant", "content": text }));

    let overflow = start(&server, json!({ "prompt": "a ".repeat(2000) })).await.err().unwrap();
    assert!(matches!(&overflow, LlmError::BadRequest(why) if why.contains("context size")), "{overflow}");

    let never_ending =
        json!({ "prompt": "The capital of France is", "logit_bias": { "50256": -100 }, "temperature": 0 });
    let mut long = start(&server, never_ending).await.unwrap();
    for _ in 0..2 {
        long.next().await.unwrap();
    }
    assert_eq!(long.usage(), Usage { prompt_tokens: Some(5), completion_tokens: 2 });
    drop(long);
    assert!(tokio::task::spawn_blocking(move || llama.tokens_when_idle()).await.unwrap() < 1000);
}

/// What a server that lists one model by its path and answers all else with `status` and `body` makes of a request.
/// `ADDRESS` in the body stands for its own. Also returns the paths that were asked for.
async fn answered(status: u16, body: &str) -> (Result<String, LlmError>, Vec<String>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let (body, paths) = (body.replace("ADDRESS", &address), Arc::<Mutex<Vec<String>>>::default());
    let seen = paths.clone();
    let routes = Router::new().fallback(async move |uri: Uri, headers: HeaderMap, _request: String| {
        assert_eq!(headers["authorization"], format!("Bearer {API_KEY}"));
        seen.lock().unwrap().push(uri.to_string());
        let (status, body) = match uri.path().ends_with("/models") {
            true => (200, json!({ "data": [{ "id": format!("/home/provider/{GPT2}") }] }).to_string()),
            false => (status, body),
        };
        (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")], body)
    });
    let server = Server::new(&format!("http://{address}/behind/proxy"), Some(API_KEY.into())).unwrap();
    let ask = tokio::spawn(async move {
        let pieces = rest(&mut start(&server, json!({ "prompt": "a" })).await?).await?;
        Ok(pieces.into_iter().map(|piece| piece.text).collect())
    });
    tokio::select! {
        _ = axum::serve(listener, routes) => unreachable!(),
        outcome = ask => (outcome.unwrap(), paths.lock().unwrap().clone()),
    }
}

#[tokio::test]
async fn each_failure_is_told_apart_and_tells_nothing_of_the_provider() {
    let secrets = format!("too long for /home/provider/{GPT2} at ADDRESS with {API_KEY}");
    let error = |code: u16| json!({ "error": { "code": code, "message": secrets } }).to_string();
    let token = r#"data: {"choices":[{"text":"a"}]}"#;
    let refused = "the request was refused: too long for distilgpt2.gguf at [server] with [key]";
    for (status, body, words) in [
        (400, error(400), refused),
        (200, format!("data: {}\n\n", error(400)), refused),
        (500, error(500), "unavailable: it answered HTTP 500"),
        (307, String::new(), "follows no redirect"),
        (200, format!("{token}\n\ndata: {}\n\n", error(500)), "failed while it answered: it reported an error"),
        (200, format!("{token}\n\n"), "failed while it answered: it stopped before the end"),
        (200, format!("{token}\n\ndata: [DONE]\n\n"), "it stopped before the end"),
        (200, "data: <html>\n\n".into(), "not JSON"),
        (200, "a".repeat(2 << 20), "over 1 MiB"),
    ] {
        let (outcome, paths) = answered(status, &body).await;
        let shown = outcome.unwrap_err().to_string();
        assert!(shown.contains(words), "{shown}");
        assert!(["127.0.0.1", API_KEY, "/home"].iter().all(|secret| !shown.contains(secret)), "{shown}");
        assert_eq!(paths, ["/behind/proxy/v1/models", "/behind/proxy/v1/completions"]);
    }
    let ending = r#"data: {"choices":[{"text":"b","finish_reason":"stop"}]}"#;
    assert_eq!(answered(200, &format!("{token}\n\n{ending}\n\n")).await.0.unwrap(), "ab");
}

#[test]
fn a_mistaken_url_or_key_is_refused_at_once() {
    for (url, key) in
        [("localhost:11434", ""), ("ftp://a.invalid", ""), ("http://a:b@a.invalid", ""), ("http://a.invalid", "a\nb")]
    {
        assert!(matches!(Server::new(url, Some(key.into())), Err(LlmError::Settings(_))), "{url}");
    }
}
