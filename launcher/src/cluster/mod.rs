//! A cluster on this machine: one process per node, with its files in one directory.
//!
//! ```text
//! DIR/cluster.json
//! DIR/nodes/NAME/{node.toml, node.log, data/}
//! DIR/removed/NAME.TIME/   what a node held when it was removed by force
//! ```

mod changes;
mod plan;
mod ports;
mod process;
mod ready;

pub(crate) use plan::entry;
pub use plan::{Plan, Setting, configs};
pub use ports::free_addresses;
pub use ready::wait_until_linked;

use crate::client::{Directory, Entry, Nodes, unknown_node};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use process::Process;
use snaptree_daemon::config::Config;
use std::{
    collections::BTreeMap,
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

/// A node ends within 5 s of SIGTERM.
const STOP_PATIENCE: Duration = Duration::from_secs(6);
const POLL: Duration = Duration::from_millis(10);

/// A local cluster. Dropping it kills the processes that it started, unless it is detached.
pub struct LocalCluster {
    dir: PathBuf,
    program: PathBuf,
    children: Mutex<BTreeMap<String, Child>>,
    /// Stops the cluster when its input closes, which covers a launcher that was killed.
    watchdog: Option<Child>,
}

impl LocalCluster {
    /// Writes the plan's files and starts nothing. `program` is the `snaptree` binary.
    pub fn create(plan: &Plan, program: &Path) -> Result<Self> {
        let dir = plan.dir();
        if Directory::path(dir).exists() {
            let earlier = Self::open(dir, program)?;
            earlier.check_is_down()?;
            plan.check_keeps_data(&earlier.configs()?)?;
        }
        plan.write()?;
        Self::open(dir, program)
    }

    /// The cluster that was created in `dir`, running or not.
    pub fn open(dir: &Path, program: &Path) -> Result<Self> {
        let directory = Directory::read(dir)?;
        ensure!(
            directory.nodes.values().all(|node| node.config.is_some()),
            "the cluster in {} was not started by `snaptree up`, so its processes are out of reach",
            dir.display()
        );
        Ok(Self {
            dir: std::path::absolute(dir)?,
            program: program.to_owned(),
            children: Mutex::default(),
            watchdog: None,
        })
    }

    /// Has the cluster stopped even if this process ends with no chance to clean up.
    pub fn guard(&mut self) -> Result<()> {
        self.check_is_down()?;
        let watchdog = Command::new(&self.program)
            .args(["down", "--when-input-closes", "--dir"])
            .arg(&self.dir)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        self.watchdog = Some(watchdog.context("cannot start the cluster's watchdog")?);
        Ok(())
    }

    /// Leaves the nodes running.
    pub fn detach(self) {
        self.children().clear();
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn nodes(&self) -> Result<Nodes> {
        Nodes::in_dir(&self.dir)
    }

    pub fn entry(&self, name: &str) -> Result<Entry> {
        let mut nodes = Directory::read(&self.dir)?.nodes;
        let entry = nodes.remove(name);
        entry.ok_or_else(|| unknown_node(name, nodes.keys().map(String::as_str)))
    }

    pub fn config_path(&self, name: &str) -> Result<PathBuf> {
        let path = self.entry(name)?.config.context("the node has no config")?;
        Ok(self.dir.join(path))
    }

    pub fn config(&self, name: &str) -> Result<Config> {
        let path = self.config_path(name)?;
        let read = || anyhow::Ok(toml::from_str(&fs::read_to_string(&path)?)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn configs(&self) -> Result<Vec<Config>> {
        self.names()?.iter().map(|name| self.config(name)).collect()
    }

    /// Changes a node's config file, for its next start.
    pub fn reconfigure(&self, name: &str, change: impl FnOnce(&mut Config)) -> Result<()> {
        let (mut config, path) = (self.config(name)?, self.config_path(name)?);
        change(&mut config);
        plan::write_config(&path, &config)?;
        let entry = plan::entry(&config, path)?;
        self.update(|directory| {
            if let Some(old) = directory.nodes.get_mut(name) {
                let pid = old.pid;
                *old = Entry { pid, ..entry };
            }
        })
    }

    /// Holds what the node has printed in all its runs since the cluster was last started.
    pub fn log_path(&self, name: &str) -> PathBuf {
        plan::node_dir(&self.dir, name).join("node.log")
    }

    /// Starts every node, and returns when all links are up and all routes are known.
    pub async fn start(&self) -> Result<Nodes> {
        self.check_is_down()?;
        let names = self.names()?;
        for name in &names {
            let log = self.log_path(name);
            // There is no log before the first start.
            let _ = fs::rename(&log, log.with_extension("log.old"));
        }
        self.spawn(&names, |_| ())?;
        self.wait_until_ready().await
    }

    /// Starts these nodes and waits for nothing. `adjust` may set their environment.
    pub fn spawn(&self, names: &[impl AsRef<str>], adjust: impl Fn(&mut Command)) -> Result<()> {
        let nodes = Directory::read(&self.dir)?.nodes;
        let mut pids = Vec::new();
        for name in names.iter().map(AsRef::as_ref) {
            let config = nodes.get(name).and_then(|entry| entry.config.as_ref());
            let config = config.ok_or_else(|| unknown_node(name, nodes.keys().map(|n| &**n)))?;
            ensure!(!self.is_own_child(name), "{name} is running already");
            let path = self.log_path(name);
            let log = File::options().create(true).append(true).open(&path);
            let log = log.with_context(|| format!("cannot write {}", path.display()))?;
            let mut command = Command::new(&self.program);
            command
                .args(["node", "--config"])
                .arg(self.dir.join(config))
                .stdin(Stdio::null())
                .stdout(log.try_clone()?)
                .stderr(log)
                // Out of reach of the terminal's Ctrl-C: the launcher decides when nodes stop.
                .process_group(0);
            adjust(&mut command);
            let child = command.spawn();
            let child = child.with_context(|| format!("cannot start {name}"))?;
            pids.push((name, child.id()));
            self.children().insert(name.to_owned(), child);
        }
        self.update(|directory| {
            directory.stopped = false;
            for (name, pid) in pids {
                if let Some(entry) = directory.nodes.get_mut(name) {
                    entry.pid = Some(pid);
                }
            }
        })
    }

    /// The node's process id, if it is running.
    pub fn pid(&self, name: &str) -> Result<Option<u32>> {
        Ok(self.processes(&[name])?.first().map(|process| process.pid))
    }

    /// How the node ended, if this value started it and it has.
    pub fn exit_status(&self, name: &str) -> Option<ExitStatus> {
        self.children().get_mut(name)?.try_wait().ok()?
    }

    pub fn signal(&self, name: &str, signal: Signal) -> Result<()> {
        let processes = self.processes(&[name])?;
        ensure!(!processes.is_empty(), "{name} is not running");
        Ok(processes.iter().try_for_each(|p| p.signal(signal))?)
    }

    /// SIGKILL. Returns when the process is gone, and says whether there was one.
    pub async fn kill(&self, name: &str) -> Result<bool> {
        Ok(self.end(&[name], &[Signal::SIGKILL]).await? > 0)
    }

    /// Kills the node if it is running, starts it on the same ports, and waits until it listens.
    pub async fn restart(&self, name: &str) -> Result<()> {
        self.kill(name).await?;
        self.spawn(&[name], |_| ())?;
        self.wait_until_listening(name).await
    }

    /// Ends every node, gently at first, and says how many were running.
    pub async fn stop(&self) -> Result<usize> {
        let signals = [Signal::SIGTERM, Signal::SIGKILL];
        let stopped = self.end(&self.names()?, &signals).await?;
        self.update(|directory| directory.stopped = true)?;
        Ok(stopped)
    }

    /// Deletes what [`Self::create`] and the nodes wrote in the directory, and nothing else.
    pub fn remove(self) -> Result<()> {
        self.check_is_down()?;
        for name in self.names()? {
            let home = plan::node_dir(&self.dir, &name);
            if home.exists() {
                fs::remove_dir_all(&home)
                    .with_context(|| format!("cannot delete {}", home.display()))?;
            }
        }
        let removed = self.dir.join(changes::REMOVED);
        if removed.exists() {
            fs::remove_dir_all(removed)?;
        }
        fs::remove_file(Directory::path(&self.dir))?;
        // These fail, as they should, where the user keeps other files there.
        let _ = fs::remove_dir(self.dir.join("nodes"));
        let _ = fs::remove_dir(&self.dir);
        Ok(())
    }

    fn check_is_down(&self) -> Result<()> {
        ensure!(
            self.processes(&self.names()?)?.is_empty(),
            "a cluster is already running in {}: stop it with `snaptree down`, or choose \
             another --dir",
            self.dir.display()
        );
        Ok(())
    }

    async fn end(&self, names: &[impl AsRef<str>], signals: &[Signal]) -> Result<usize> {
        let mut running = self.processes(names)?;
        let found = running.len();
        for &signal in signals {
            for process in &running {
                let context = || format!("cannot signal process {}", process.pid);
                process.signal(signal).with_context(context)?;
            }
            let deadline = Instant::now() + STOP_PATIENCE;
            while !running.is_empty() && Instant::now() < deadline {
                tokio::time::sleep(POLL).await;
                running.retain(Process::is_running);
            }
        }
        for name in names {
            // Reaps it, if it was a child of this process.
            self.exit_status(name.as_ref());
        }
        let left: Vec<_> = running.iter().map(|process| process.pid).collect();
        ensure!(left.is_empty(), "the processes {left:?} would not end");
        Ok(found)
    }

    fn processes(&self, names: &[impl AsRef<str>]) -> Result<Vec<Process>> {
        let nodes = Directory::read(&self.dir)?.nodes;
        let mut everyone = None;
        let mut found = Vec::new();
        for name in names.iter().map(AsRef::as_ref) {
            let config = nodes.get(name).and_then(|entry| entry.config.as_ref());
            let config = config.ok_or_else(|| unknown_node(name, nodes.keys().map(|n| &**n)))?;
            if self.is_own_child(name) {
                let pid = self.children().get(name).map(Child::id);
                found.extend(pid.and_then(Process::with_pid));
            } else {
                let everyone = everyone.get_or_insert_with(process::running_nodes);
                let config = process::resolved(&self.dir.join(config));
                found.extend(everyone.remove(&config).unwrap_or_default());
            }
        }
        Ok(found)
    }

    fn is_own_child(&self, name: &str) -> bool {
        let mut children = self.children();
        let child = children.get_mut(name);
        child.is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    fn names(&self) -> Result<Vec<String>> {
        Ok(Directory::read(&self.dir)?.nodes.into_keys().collect())
    }

    /// Under a lock, because commands in other terminals write the file too.
    fn update(&self, change: impl FnOnce(&mut Directory)) -> Result<()> {
        let lock = File::open(self.dir.join("nodes"))?;
        lock.lock()?;
        let mut directory = Directory::read(&self.dir)?;
        change(&mut directory);
        directory.write(&self.dir)
    }

    fn children(&self) -> MutexGuard<'_, BTreeMap<String, Child>> {
        self.children.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        let nodes = std::mem::take(&mut *self.children()).into_values();
        let mut children: Vec<_> = nodes.chain(self.watchdog.take()).collect();
        // Either call fails only if the child is gone already.
        for child in &mut children {
            let _ = child.kill();
        }
        for child in &mut children {
            let _ = child.wait();
        }
    }
}
