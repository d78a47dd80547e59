//! Finds and signals node processes, also those that another command started.
//!
//! A recorded process id proves nothing, since ids are reused. A process is a node only while its
//! command line is `node --config` with that node's file.

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

/// A process, told from a later one with the same id by its start time.
#[derive(Clone, Debug)]
pub(super) struct Process {
    pub pid: u32,
    started: String,
}

impl Process {
    pub fn with_pid(pid: u32) -> Option<Self> {
        let started = system::start_time(pid)?;
        Some(Self { pid, started })
    }

    /// Once this is false, the process has let go of its ports and files.
    pub fn is_running(&self) -> bool {
        system::start_time(self.pid).as_ref() == Some(&self.started)
    }

    pub fn signal(&self, signal: Signal) -> nix::Result<()> {
        let Ok(pid @ 1..) = i32::try_from(self.pid) else {
            return Ok(());
        };
        match self.is_running().then(|| kill(Pid::from_raw(pid), signal)) {
            None | Some(Err(nix::Error::ESRCH)) => Ok(()),
            Some(result) => result,
        }
    }
}

/// The running nodes on this machine, by config file.
pub(super) fn running_nodes() -> BTreeMap<PathBuf, Vec<Process>> {
    let mut nodes = BTreeMap::<_, Vec<_>>::new();
    for (pid, config) in system::nodes() {
        let processes = nodes.entry(resolved(&config)).or_default();
        processes.extend(Process::with_pid(pid));
    }
    nodes
}

pub(super) fn resolved(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

#[cfg(target_os = "linux")]
mod system {
    use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt, path::PathBuf};

    pub fn start_time(pid: u32) -> Option<String> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // proc_pid_stat(5), from the state onwards; the command before it may hold anything.
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let (state, threads, started) = (fields.first()?, fields.get(17)?, fields.get(19)?);
        let has_ended = matches!(*state, "Z" | "X") && matches!(*threads, "0" | "1");
        (!has_ended).then(|| (*started).to_owned())
    }

    pub fn nodes() -> Vec<(u32, PathBuf)> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter_map(|pid| Some((pid, config(pid)?))).collect()
    }

    fn config(pid: u32) -> Option<PathBuf> {
        let line = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        let words: Vec<_> = line.split(|&byte| byte == 0).collect();
        let path = match words[..] {
            [_, b"node", b"--config", path, b""] => path,
            [_, b"node", flag, b""] => flag.strip_prefix(b"--config=")?,
            _ => return None,
        };
        let cwd = fs::read_link(format!("/proc/{pid}/cwd")).unwrap_or_default();
        Some(cwd.join(OsStr::from_bytes(path)))
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::{path::PathBuf, process::Command};

    fn ps(arguments: &[&str]) -> String {
        let output = Command::new("ps").args(arguments).output();
        String::from_utf8_lossy(&output.map(|o| o.stdout).unwrap_or_default()).into_owned()
    }

    pub fn start_time(pid: u32) -> Option<String> {
        let line = ps(&["-o", "state=", "-o", "lstart=", "-p", &pid.to_string()]);
        let (state, started) = line.trim().split_once(' ')?;
        (!state.starts_with('Z')).then(|| started.trim().to_owned())
    }

    pub fn nodes() -> Vec<(u32, PathBuf)> {
        let node = |line: &str| {
            let (pid, command) = line.trim().split_once(' ')?;
            let config = command.split_once(" node --config ")?.1;
            Some((pid.parse().ok()?, config.into()))
        };
        let lines = ps(&["-A", "-ww", "-o", "pid=", "-o", "command="]);
        lines.lines().filter_map(node).collect()
    }
}
