//! The server's models, and the names under which the worker offers them.

use serde_json::{Value, json};

/// They are all advertised, with every heartbeat.
const MAX_MODELS: usize = 64;
const MAX_NAME_BYTES: usize = 128;

#[derive(Debug, Clone)]
pub(super) struct Model {
    pub(super) name: String,
    /// The server's own name for it, which may be a path.
    pub(super) id: String,
    owner: String,
}

impl Model {
    /// Besides the model, each server's way to ask for counts with every token, which an early stop needs.
    pub(super) fn request_fields(&self) -> Vec<(&'static str, Value)> {
        let mut options = json!({ "include_usage": true });
        let mut fields = vec![("model", self.id.as_str().into()), ("stream", true.into())];
        match self.owner.as_str() {
            "llamacpp" => fields.push(("timings_per_token", true.into())),
            "vllm" => options["continuous_usage_stats"] = true.into(),
            _ => {}
        }
        fields.push(("stream_options", options));
        fields
    }
}

/// `None` if `listing` is not a list of models.
pub(super) fn read(listing: &[u8]) -> Option<Vec<Model>> {
    let listing: Value = serde_json::from_slice(listing).ok()?;
    let entries = match listing.get("data")? {
        // Ollama, before its first model.
        Value::Null => &[][..],
        entries => entries.as_array()?,
    };
    let mut models: Vec<Model> = Vec::new();
    for entry in entries {
        let id = entry["id"].as_str().unwrap_or_default();
        if let Some(name) = public_name(id)
            && models.len() < MAX_MODELS
            && models.iter().all(|model| model.name != name)
        {
            let owner = entry["owned_by"].as_str().unwrap_or_default().to_owned();
            models.push(Model { name: name.to_owned(), id: id.to_owned(), owner });
        }
    }
    Some(models)
}

fn public_name(id: &str) -> Option<&str> {
    let is_path = id.starts_with(['/', '.', '~']) || id.contains('\\') || id.to_lowercase().ends_with(".gguf");
    let name = if is_path { id.rsplit(['/', '\\']).find(|part| !part.is_empty())? } else { id };
    // Ollama would send the job on to its own service, on the provider's account.
    let is_remote = name.split_once(':').is_some_and(|(_, tag)| tag == "cloud" || tag.ends_with("-cloud"));
    let is_plain = (1..=MAX_NAME_BYTES).contains(&name.len()) && troupe_protocol::printable(name) == name;
    (is_plain && !is_remote).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(ids: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
        let data: Vec<_> = ids.into_iter().map(|id| json!({ "id": id.as_ref() })).collect();
        read(json!({ "data": data }).to_string().as_bytes()).unwrap().into_iter().map(|model| model.name).collect()
    }

    #[test]
    fn paths_lose_their_folders_and_names_stay_whole() {
        let ids = ["/home/a/x.gguf", "models/y.GGUF", r"C:\a\z.gguf", "/srv/llama/", "Qwen/Qwen3-8B", "llama3.2:1b"];
        assert_eq!(names(ids), ["x.gguf", "y.GGUF", "z.gguf", "llama", "Qwen/Qwen3-8B", "llama3.2:1b"]);
    }

    #[test]
    fn the_list_is_bounded_and_holds_only_local_models_once() {
        assert_eq!(names(["/a/x", "/b/x", "", "/", "a\nb", "big:120b-cloud", &"y".repeat(129)]), ["x"]);
        assert_eq!(names((0..1000).map(|number| number.to_string())).len(), MAX_MODELS);
        assert!(read(br#"{"object":"list","data":null}"#).unwrap().is_empty());
        assert!(read(b"{}").is_none() && read(b"<html>").is_none());
    }
}
