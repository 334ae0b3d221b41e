//! Which device got the model's operators.
//!
//! Even with CUDA working, ONNX Runtime gives the CPU whatever CUDA has no kernel for. It can be told to refuse
//! instead, but then it refuses most real models, whose arithmetic on shapes it puts on the CPU on purpose. So we read
//! its log, which in the oldest version that we accept is the only place where it tells.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use ort::logging::{LogLevel, LoggerFunction};
use parking_lot::Mutex;

use super::{Failure, Fault};

const CPU: &str = "CPU";

/// The number of operators on each device.
#[derive(Clone, Default)]
pub(super) struct Placement(Arc<Mutex<BTreeMap<String, u64>>>);

impl Placement {
    /// Passes nothing on: an error comes back from its call too, and the warnings are about the worker's machine.
    pub(super) fn logger(&self) -> LoggerFunction {
        let placement = self.clone();
        Arc::new(move |level, _category, _id, _location, message| {
            if level == LogLevel::Verbose {
                placement.note(message);
            }
        })
    }

    fn note(&self, message: &str) {
        let read = || {
            let message = message.trim();
            let rest =
                ["All nodes placed on [", "Node(s) placed on ["].iter().find_map(|way| message.strip_prefix(way));
            let (device, count) = rest?.split_once("ExecutionProvider]. Number of nodes: ")?;
            Some((device.to_owned(), count.parse::<u64>().ok()?))
        };
        self.0.lock().extend(read());
    }

    pub(super) fn check(&self, on_gpu: bool) -> Result<(), Fault> {
        if on_gpu && self.0.lock().keys().eq([CPU]) {
            let problem = "CUDA can run none of this model's operators; run the job without --gpus";
            return Err(Failure::BadJob.because(problem));
        }
        Ok(())
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let parts: Vec<_> = self.0.lock().iter().map(|(device, count)| format!("{count} on {device}")).collect();
        match parts.is_empty() {
            true => formatter.write_str("the model"),
            false => write!(formatter, "the model's operators ({})", parts.join(", ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gpu_job_may_leave_some_operators_to_the_cpu_but_not_all() {
        let placement = Placement::default();
        placement.note(" All nodes placed on [CPUExecutionProvider]. Number of nodes: 9");
        assert!(placement.check(false).is_ok());
        assert!(placement.check(true).unwrap_err().message.contains("without --gpus"));

        placement.note(" Node(s) placed on [CUDAExecutionProvider]. Number of nodes: 120");
        assert!(placement.check(true).is_ok());
        assert_eq!(placement.to_string(), "the model's operators (9 on CPU, 120 on CUDA)");
    }
}
