//! Chunks, put together into the answer that the server would have given without streaming.

use serde_json::{Map, Value, json};

use super::{Piece, Usage};

/// Of the chunks' choices, which bound what is kept: some 200,000 tokens, or fewer with their alternatives.
const MAX_ANSWER_BYTES: usize = 16 << 20;
/// What a chunk keeps besides its choices. Of the rest, `model` may be a path, and `timings` tell how much of the
/// prompt was cached, and so what another client asked.
const HEAD: [&str; 3] = ["id", "created", "system_fingerprint"];
/// The fields whose text comes a little at a time. Any other is sent whole, perhaps many times.
const GROWING: [&str; 6] = ["text", "content", "reasoning", "reasoning_content", "refusal", "arguments"];

pub(super) struct Answer {
    is_chat: bool,
    head: Map<String, Value>,
    choice: Value,
    usage: Usage,
    bytes: usize,
}

impl Answer {
    pub(super) fn new(model: &str, is_chat: bool) -> Self {
        let mut choice = json!({ "index": 0, "finish_reason": null, "logprobs": null });
        match is_chat {
            true => choice["delta"] = json!({ "role": "assistant", "content": null }),
            false => choice["text"] = "".into(),
        }
        let head = Map::from_iter([("model".to_owned(), model.into())]);
        Self { is_chat, head, choice, usage: Usage::default(), bytes: 0 }
    }

    pub(super) fn add(&mut self, chunk: &Value) -> Result<Piece, &'static str> {
        let choice = chunk["choices"].get(0).filter(|choice| choice.is_object());
        self.bytes += choice.map_or(0, |choice| choice.to_string().len());
        if self.bytes > MAX_ANSWER_BYTES {
            return Err("its answer passed 16 MiB; ask for fewer tokens or logprobs");
        }
        self.head.extend(HEAD.iter().filter_map(|&name| Some((name.to_owned(), chunk.get(name)?.clone()))));
        if let Some(choice) = choice {
            merge(&mut self.choice, choice, "");
        }
        let new = &chunk["choices"][0];
        self.count(chunk, if self.is_chat { &new["delta"] } else { new });

        let mut passed = self.document(if self.is_chat { "chat.completion.chunk" } else { "text_completion" }, choice);
        if chunk["usage"].is_object() {
            passed["usage"] = self.counts();
        }
        let text = if self.is_chat { &new["delta"]["content"] } else { &new["text"] };
        Ok(Piece { text: text.as_str().unwrap_or_default().to_owned(), chunk: passed.to_string() })
    }

    /// A chunk may hold several tokens, so the server's count replaces ours whenever it gives one.
    fn count(&mut self, chunk: &Value, new: &Value) {
        let (usage, timings) = (&chunk["usage"], &chunk["timings"]);
        let has_text = GROWING.iter().any(|&name| new[name].as_str().is_some_and(|text| !text.is_empty()));
        let counted =
            self.usage.completion_tokens.saturating_add((has_text || new["tool_calls"][0].is_object()).into());
        let completion = usage["completion_tokens"].as_u64().or(timings["predicted_n"].as_u64());
        let cached = timings["cache_n"].as_u64().unwrap_or_default();
        let prompt = usage["prompt_tokens"].as_u64().or(timings["prompt_n"].as_u64().map(|n| n.saturating_add(cached)));
        self.usage = Usage {
            prompt_tokens: prompt.or(self.usage.prompt_tokens),
            completion_tokens: completion.unwrap_or(counted),
        };
    }

    pub(super) fn usage(&self) -> Usage {
        self.usage
    }

    pub(super) fn is_finished(&self) -> bool {
        self.choice["finish_reason"].as_str().is_some_and(|reason| !reason.is_empty())
    }

    pub(super) fn whole(&self) -> Value {
        let mut choice = self.choice.clone();
        if let Some(mut message) = choice.as_object_mut().and_then(|fields| fields.remove("delta")) {
            let calls = message.get_mut("tool_calls").and_then(Value::as_array_mut).into_iter().flatten();
            calls.filter_map(Value::as_object_mut).for_each(|call| _ = call.remove("index"));
            choice["message"] = message;
        }
        let mut whole = self.document(if self.is_chat { "chat.completion" } else { "text_completion" }, Some(&choice));
        whole["usage"] = self.counts();
        whole
    }

    fn document(&self, object: &str, choice: Option<&Value>) -> Value {
        let mut document = Value::Object(self.head.clone());
        document["object"] = object.into();
        document["choices"] = choice.into_iter().cloned().collect();
        document
    }

    fn counts(&self) -> Value {
        let mut counts = json!({ "completion_tokens": self.usage.completion_tokens });
        if let Some(prompt) = self.usage.prompt_tokens {
            counts["prompt_tokens"] = prompt.into();
            counts["total_tokens"] = prompt.saturating_add(self.usage.completion_tokens).into();
        }
        counts
    }
}

/// Adds `new` to `whole`, which is the field called `name`.
fn merge(whole: &mut Value, new: &Value, name: &str) {
    match (whole, new) {
        (_, Value::Null) => {}
        (Value::Object(whole), Value::Object(new)) => {
            for (name, value) in new {
                merge(whole.entry(name).or_insert(Value::Null), value, name);
            }
        }
        (Value::String(whole), Value::String(new)) if GROWING.contains(&name) => whole.push_str(new),
        (Value::String(_), Value::String(new)) if new.is_empty() => {}
        (Value::Array(calls), Value::Array(new)) if name == "tool_calls" => {
            for part in new {
                // Ollama has given every call the index 0, so a new id starts a new call too.
                let is_same = |call: &Value| {
                    call["index"] == part["index"]
                        && part["id"].as_str().is_none_or(|id| id.is_empty() || call["id"] == id)
                };
                match calls.iter_mut().rfind(|call| is_same(call)) {
                    Some(call) => merge(call, part, ""),
                    None => calls.push(part.clone()),
                }
            }
        }
        (Value::Array(whole), Value::Array(new)) => whole.extend(new.iter().cloned()),
        (whole, new) => *whole = new.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delta(delta: Value) -> Value {
        json!({ "id": "c", "model": "/home/a/m.gguf", "choices": [{ "index": 0, "delta": delta }] })
    }

    #[test]
    fn thoughts_text_and_tool_calls_are_put_together_and_counted() {
        let call = |index: u8, id: Option<&str>, name: Option<&str>, arguments: &str| json!({ "tool_calls": [{ "index": index, "id": id, "function": { "name": name, "arguments": arguments } }] });
        let mut answer = Answer::new("m.gguf", true);
        let pieces = [
            json!({ "role": "assistant", "content": "" }),
            json!({ "role": "assistant", "reasoning": "Hm" }),
            json!({ "content": "Let" }),
            json!({ "content": " me" }),
            call(0, Some("a"), Some("add"), "{\"x\""),
            call(1, Some("b"), Some("now"), "{}"),
            call(0, None, None, ":1}"),
        ]
        .map(|new| answer.add(&delta(new)).unwrap());
        assert_eq!(pieces.iter().map(|piece| &*piece.text).collect::<String>(), "Let me");
        assert!(pieces.iter().all(|piece| !piece.chunk.contains("/home")) && !answer.is_finished());
        let message = json!({ "role": "assistant", "reasoning": "Hm", "content": "Let me", "tool_calls": [
            { "id": "a", "function": { "name": "add", "arguments": "{\"x\":1}" } },
            { "id": "b", "function": { "name": "now", "arguments": "{}" } },
        ] });
        assert_eq!(answer.whole()["choices"][0]["message"], message);
        assert_eq!(answer.whole()["usage"], json!({ "completion_tokens": 6 }));

        answer.add(&json!({ "choices": [], "usage": { "prompt_tokens": 5, "completion_tokens": 20 } })).unwrap();
        assert_eq!(answer.usage(), Usage { prompt_tokens: Some(5), completion_tokens: 20 });
    }

    #[test]
    fn odd_chunks_do_no_harm_and_an_endless_answer_is_stopped() {
        let mut answer = Answer::new("m", true);
        for odd in [json!(1), json!({ "choices": [7] }), delta(json!("a")), delta(json!({ "tool_calls": [1] }))] {
            assert_eq!(answer.add(&odd).unwrap().text, "");
            assert_eq!(answer.whole()["model"], "m");
        }
        let large = delta(json!({ "content": "a".repeat(1 << 20) }));
        assert!((0..17).any(|_| answer.add(&large).is_err()));
    }
}
