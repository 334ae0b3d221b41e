//! No confinement, but the same supervisor and limits.

use crate::child_setup::ChildSetup;
use crate::job::Shape;
use crate::limits::{Cgroup, Watch};
use crate::workdir::Folders;
use crate::{Process, Program, SpawnError, process, view};

pub(crate) fn spawn(program: &Program) -> Result<Process, SpawnError> {
    let failed = |cause| program.workdir_error(cause);
    let folders = Folders::prepare(&program.workdir).map_err(failed)?;
    let cgroup = Cgroup::create(&program.limits, 0).map_err(SpawnError::Cgroup)?;
    let watch = Watch::new(program.limits, program.limits.held_by_cgroups(), cgroup, &folders).map_err(failed)?;

    let mut setup = ChildSetup::for_program(program);
    let mut command = process::supervisor(&watch, &mut setup)?;
    let path = std::env::var_os("PATH").unwrap_or_else(|| view::PATH.into());
    command.args(program.command_line(None));
    command.envs(program.environment(&path, &folders.work, &folders.tmp)).current_dir(&folders.work);
    if let Some((variable, folder)) = &program.data {
        command.env(variable, folder.canonicalize().map_err(failed)?);
    }
    Process::start(command, setup, Shape::Unconfined, watch).map_err(SpawnError::Start)
}
