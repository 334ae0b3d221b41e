//! Fetches images, as a stranger to every registry.

use std::io;
use std::process::Stdio;

use serde_json::json;
use tokio::process::Command;

use super::engine::{Brand, complaint, text_of};
use super::{Container, Image};

/// `:-` in base64. Given no entry or an empty one, Podman 4 goes on to the user's own files of logins. This one ends
/// the search, and since it has no user name, Podman asks for tokens anonymously.
const NO_LOGIN: &str = "Oi0=";

/// An image could not be had.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PullError {
    #[error("this sandbox runs no images; that takes Podman or Docker")]
    NoEngine,
    /// The registry is out of reach, has no such image, or wants a login.
    #[error("cannot pull {image}: {cause}; check its name, and that it is public")]
    Registry { image: Image, cause: String },
    #[error("the container engine failed: {0}")]
    Engine(String),
}

impl Container {
    pub(crate) async fn pull(&self, image: &Image) -> Result<String, PullError> {
        if let Some(id) = self.stored_id(image).await? {
            return Ok(id);
        }
        let refusal = self.download(image).await.map_err(|error| PullError::Engine(error.to_string()))?;
        if let Some(cause) = refusal {
            return Err(PullError::Registry { image: image.clone(), cause });
        }
        self.stored_id(image).await?.ok_or_else(|| PullError::Engine(format!("it did not keep {image}")))
    }

    async fn stored_id(&self, image: &Image) -> Result<Option<String>, PullError> {
        let (engine, reference) = (self.engine.clone(), image.for_engine());
        let stored = tokio::task::spawn_blocking(move || engine.stored(&reference)).await;
        let stored = stored.unwrap_or_else(|error| Err(error.to_string())).map_err(PullError::Engine)?;
        Ok(stored.map(|stored| stored.id))
    }

    /// The engine's complaint, if it fails.
    async fn download(&self, image: &Image) -> io::Result<Option<String>> {
        let parent = self.engine.download_folder.clone().unwrap_or_else(std::env::temp_dir);
        let folder = tempfile::Builder::new().prefix("troupe-pull-").tempdir_in(parent)?;
        let mut command = Command::from(self.engine.command());
        // Podman keeps a download's pieces there, and leaves them behind when it is killed.
        command.env("TMPDIR", folder.path()).args(["pull", "--quiet"]);
        if self.engine.brand == Brand::Podman {
            let logins = folder.path().join("auth.json");
            std::fs::write(&logins, json!({ "auths": { image.registry(): { "auth": NO_LOGIN } } }).to_string())?;
            command.arg("--authfile").arg(logins);
        } else {
            // Settings with no login at all would make Docker look in the desktop's keyring.
            std::fs::write(folder.path().join("config.json"), r#"{"auths": {"nowhere.invalid": {}}}"#)?;
            command.env("DOCKER_CONFIG", folder.path());
        }
        let stderr = tempfile::tempfile()?;
        command.arg(image.for_engine()).stdout(Stdio::null()).stderr(stderr.try_clone()?);
        let status = command.kill_on_drop(true).status().await?;
        Ok(if status.success() { None } else { Some(complaint(&text_of(stderr)?)) })
    }
}
