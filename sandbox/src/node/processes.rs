//! The running process of each pod, so that it can be signalled.

use std::collections::HashMap;

use parking_lot::Mutex;
use rustix::process::{self, Pid};

use super::image::Image;
use crate::Signal;

/// By `NAMESPACE/NAME`.
#[derive(Default)]
pub struct Processes(Mutex<HashMap<String, (Pid, Image)>>);

impl Processes {
    pub(super) fn insert(&self, pod: String, pid: Pid, image: Image) {
        self.0.lock().insert(pod, (pid, image));
    }

    pub(super) fn remove(&self, pid: Pid) {
        self.0.lock().retain(|_, (other, _)| *other != pid);
    }

    /// `None` if the pod has no process.
    pub fn signal(&self, pod: &str, signal: Signal) -> Option<()> {
        let signal = match signal {
            Signal::Kill => process::Signal::KILL,
            Signal::Stop => process::Signal::STOP,
            Signal::Continue => process::Signal::CONT,
        };
        process::kill_process(self.0.lock().get(pod)?.0, signal).ok()
    }

    /// Kills the given pod of the operator, or all of them if the caller is unknown.
    pub fn kill_operator(&self, caller: Option<&str>) {
        for (pod, (pid, image)) in self.0.lock().iter() {
            if matches!(image, Image::Operator | Image::Released) && caller.is_none_or(|caller| caller == pod) {
                process::kill_process(*pid, process::Signal::KILL).ok();
            }
        }
    }
}
