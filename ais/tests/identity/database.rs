//! The databases that tests run on.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, geteuid, kill_process};
use sqlx::{AnyConnection, Connection};
use tempfile::TempDir;

use crate::harness::eventually;

const NOBODY: u32 = 65534;

#[derive(Clone)]
pub(crate) enum Database {
    Sqlite,
    Postgres(Arc<Postgres>),
}

/// A server of the test's own, on a Unix socket.
pub(crate) struct Postgres {
    folder: TempDir,
    process: Mutex<Option<Child>>,
}

impl Database {
    pub(crate) async fn postgres() -> Self {
        let postgres = Postgres { folder: tempfile::tempdir().unwrap(), process: Mutex::new(None) };
        if geteuid().is_root() {
            std::os::unix::fs::chown(postgres.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let mut initdb = postgres.command("initdb");
        initdb.args(["--no-sync", "--no-locale", "--encoding=UTF8", "--auth=trust", "--username=troupe"]);
        let output = initdb.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        postgres.start().await;
        Self::Postgres(Arc::new(postgres))
    }

    pub(crate) fn url(&self, state_dir: &Path) -> String {
        match self {
            Self::Sqlite => format!("sqlite://{}/ais.db", state_dir.display()),
            Self::Postgres(postgres) => postgres.url(),
        }
    }
}

impl Postgres {
    pub(crate) async fn start(&self) {
        let mut server = self.command("postgres");
        server.args(["-c", "listen_addresses=", "-c", "shared_buffers=16MB", "-k"]).arg(self.folder.path());
        *self.process.lock() = Some(server.stderr(Stdio::null()).spawn().unwrap());
        sqlx::any::install_default_drivers();
        eventually("PostgreSQL starts", async || AnyConnection::connect(&self.url()).await.is_ok()).await;
    }

    /// Without a checkpoint, as in a crash.
    pub(crate) fn stop(&self) {
        if let Some(mut process) = self.process.lock().take() {
            kill_process(Pid::from_child(&process), Signal::QUIT).unwrap();
            process.wait().unwrap();
        }
    }

    fn url(&self) -> String {
        format!("postgres://troupe:hunter2@localhost/postgres?host={}", self.folder.path().display())
    }

    fn command(&self, program: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is installed");
        let programs = versions.map(|version| version.unwrap().path().join("bin").join(program));
        let program: PathBuf = programs.filter(|program| program.exists()).max().expect("its server is installed");
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).arg("-D").arg(self.folder.path().join("data"));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
