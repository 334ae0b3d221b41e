//! Confinement by Podman or Docker.

mod arguments;
mod base;
mod engine;
mod image;
mod pull;
mod report;

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use arguments::{PROFILE, Request, VARIABLES};
use engine::{Brand, Engine, Stored};
pub use image::{Image, InvalidImage};
pub use pull::PullError;
pub(crate) use report::Report;
use rustix::process::{Resource, getrlimit};
use tokio::process::Command;

use crate::child_setup::ChildSetup;
use crate::job::{Shape, new_name};
use crate::limits::Watch;
use crate::view::{Origin, View, device_groups};
use crate::workdir::{Folders, hand_over};
use crate::{Limits, Process, Program, SpawnError, Unavailable, trial};

#[derive(Debug, Clone)]
pub(crate) struct Container {
    engine: Engine,
}

impl Container {
    pub(crate) async fn find_and_try(choice: Option<&str>) -> Result<Self, Unavailable> {
        let mut causes = Vec::new();
        for name in choice.map_or(vec!["podman", "docker"], |name| vec![name]) {
            match Self::try_engine(name).await {
                Ok(found) => return Ok(found),
                Err(cause) => causes.push(cause),
            }
        }
        let remedy = "install Podman, as with `apt install podman`, and check that `podman info` works for this user";
        Err(Unavailable { sandbox: "containers", cause: causes.join(", and "), remedy })
    }

    async fn try_engine(name: &str) -> Result<Self, String> {
        let brand = match Path::new(name).file_name().and_then(|name| name.to_str()) {
            Some("podman") => Brand::Podman,
            Some("docker") => Brand::Docker,
            _ => return Err(format!("{name:?} is neither `podman` nor `docker`")),
        };
        if !cfg!(target_os = "linux") {
            return Err(format!("{name} is used only on Linux"));
        }
        let executable = trial::find_executable(name)?;
        let failed = |cause: &dyn std::fmt::Display| format!("{name} does not work ({cause})");
        let engine =
            tokio::task::spawn_blocking(move || Engine::interview(brand, executable).inspect(Engine::remove_abandoned))
                .await;
        let found = Self { engine: engine.map_err(|error| failed(&error))?.map_err(|cause| failed(&cause))? };
        let copy = found.clone();
        trial::run(move |program| copy.spawn(program)).await.map_err(|failure| failed(&failure))?;
        Ok(found)
    }

    pub(crate) fn shortfalls(&self, limits: &Limits) -> Vec<String> {
        let remedy = "the engine needs cgroup v2 with that controller delegated to this user by systemd, or else root";
        limits.shortfalls(self.engine.held, remedy)
    }

    pub(crate) fn spawn(&self, program: &Program) -> Result<Process, SpawnError> {
        if !program.descriptors.is_empty() {
            return Err(SpawnError::Unsupported("a container cannot inherit a descriptor; use bubblewrap"));
        }
        let (engine, name, failed) = (&self.engine, new_name(), |cause| program.workdir_error(cause));
        let image = self.image_for(program)?;
        let mut folders = Folders::prepare(&program.workdir).map_err(failed)?;
        // The name then shows among the container's mounts, by which its processes are found.
        folders.tmp.push(&name);
        DirBuilder::new().mode(0o700).create(&folders.tmp).map_err(failed)?;
        let identity = engine.identity();
        let mounts = View::plan(program, &folders, identity, program.image.is_none())?;
        for mount in mounts.iter().filter(|mount| identity.is_stranger && mount.origin == Origin::Own) {
            hand_over(&mount.source, identity.user).map_err(failed)?;
        }

        let request = Request {
            engine,
            program,
            name: &name,
            image: &image,
            mounts: &mounts,
            device_groups: &device_groups(&program.devices)?,
            inherited: inherited_limits(),
        };
        fs::write(folders.scratch.join(VARIABLES), request.variables_file()).map_err(failed)?;
        #[cfg(target_os = "linux")]
        fs::write(folders.scratch.join(PROFILE), crate::seccomp::profile().to_string()).map_err(failed)?;

        let mut command = Command::new("/bin/sh");
        command.args(["-c", include_str!("../contain.sh"), "troupe-supervisor"]).arg(&engine.executable);
        command.args([&engine.options.join(" "), &name]).args(request.arguments());
        command.env_clear().envs(engine.environment()).current_dir(&folders.scratch);
        let watch = Watch::new(program.limits, engine.held, None, &folders).map_err(failed)?;
        let shape =
            Shape::Container { name: name.clone(), user: engine.outer_user(), has_init: program.image.is_none() };
        let setup = ChildSetup { cores: watch.cores.clone(), ..ChildSetup::default() };
        let mut process = Process::start(command, setup, shape, watch).map_err(SpawnError::Start)?;
        process.report = Some(Report { engine: engine.clone(), name, folder: folders.scratch, ending: None });
        Ok(process)
    }

    fn image_for(&self, program: &Program) -> Result<Stored, SpawnError> {
        let Some(image) = &program.image else { return base::image(&self.engine).map_err(SpawnError::Engine) };
        let stored = self.engine.stored(&image.for_engine()).map_err(SpawnError::Engine)?;
        stored.ok_or_else(|| SpawnError::NotPulled(image.clone()))
    }
}

fn inherited_limits() -> [(&'static str, Option<u64>); 2] {
    // Podman lowers its own limit on processes to this, and may not be able to raise it again.
    let ids = fs::read_to_string("/proc/sys/kernel/pid_max").ok().and_then(|text| text.trim().parse().ok());
    let processes = getrlimit(Resource::Nproc).maximum.into_iter().chain(ids).min();
    [("nofile", getrlimit(Resource::Nofile).maximum), ("nproc", processes)]
}
