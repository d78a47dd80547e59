//! `snaptree node`

use super::block_on;
use crate::exit::{Outcome, Verdict};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use snaptree_daemon::{config::Config, logging, transport};
use std::{path::PathBuf, time::Duration};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

const EXAMPLES: &str = "\
Examples:
  snaptree node --config n1.toml
  snaptree node --config n1.toml --check
  SNAPTREE_LOG__FORMAT=json snaptree node --config n1.toml";

/// A stop that takes longer is cut short. That is only a crash, which loses nothing stored.
const STOP_DEADLINE: Duration = Duration::from_secs(4);

/// Run one node, until SIGTERM or Ctrl-C. SIGHUP has it read its files again
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node's TOML file; SNAPTREE_ variables override its keys
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Check the config, its certificates and its tokens, and start nothing
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = Config::load(&args.config)?;
    if args.check {
        transport::check(&config)?;
        let certificates = transport::Expiry::all(&config);
        let expiring = certificates.iter().filter_map(transport::Expiry::warning);
        for warning in config.warnings.iter().cloned().chain(expiring) {
            eprintln!("warning: {warning}");
        }
        println!(
            "{}: the config of {} is valid",
            args.config.display(),
            config.name
        );
        return Ok(Verdict::Passed);
    }
    logging::init(&config.log);
    // The usual soft limit is below the listeners' own. Where it cannot be raised, it stands.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    block_on(async {
        // With a handler, a file size limit fails the write and does not end the process.
        let _file_too_large = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let shutdown = CancellationToken::new();
        let stop = shutdown.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            stop.cancel();
            std::thread::spawn(|| {
                std::thread::sleep(STOP_DEADLINE);
                std::process::exit(1);
            });
        });
        let ended = snaptree_daemon::run_from(args.config, config, shutdown).await;
        logging::finish();
        ended?;
        Ok(Verdict::Passed)
    })
}
