//! Reads a running node's files again: all of them when it is asked to, and its certificates
//! whenever they change. Nothing is applied unless everything can be.

use crate::config::Config;
use crate::link::Links;
use crate::live::{InEffect, Live};
use crate::logging;
use crate::shell::Handle;
use crate::transport::{self, Controls, Dialer, Expiry, Kind, Listener, Settings, Stamps};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::signal::unix::Signal;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

const CERTIFICATE_CHECK: Duration = Duration::from_secs(2);

/// Its reply names the keys that need a restart, or says why the files were refused.
pub type Request = oneshot::Sender<Result<Vec<String>, String>>;

/// Where a node's config came from, and the signal to read it again.
pub struct Source {
    pub path: PathBuf,
    pub hangups: Signal,
}

pub struct Reloader {
    pub in_effect: watch::Sender<Arc<InEffect>>,
    pub listeners: Vec<Controls>,
    pub links: Links,
    pub shell: Handle,
    pub shutdown: CancellationToken,
    /// Of the certificates that are loaded, and of those that were last tried.
    pub loaded: Stamps,
    pub tried: Stamps,
    /// A `links` listener that a reload has opened.
    pub late_listener: JoinSet<()>,
}

pub fn first(
    config: &Arc<Config>,
) -> Result<(watch::Sender<Arc<InEffect>>, Live), transport::TransportError> {
    let (sender, receiver) = watch::channel(Arc::new(InEffect {
        dialers: Dialer::all(config)?,
        certificates: Expiry::all(config),
        config: config.clone(),
        needs_restart: Vec::new(),
        refusal: None,
    }));
    Ok((sender, Live(receiver)))
}

/// Off this thread, since the disk may be slow.
async fn read<T: Send + 'static>(
    read: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    spawn_blocking(read).await.map_err(|it| it.to_string())?
}

impl Reloader {
    /// Runs until it is dropped.
    pub async fn serve(
        mut self,
        mut source: Option<Source>,
        mut requests: mpsc::Receiver<Request>,
    ) {
        let path = source.as_ref().map(|it| it.path.clone());
        loop {
            let hangup = async { source.as_mut()?.hangups.recv().await };
            tokio::select! {
                Some(()) = hangup => drop(self.reload(path.clone()).await),
                // The operator may have gone.
                Some(reply) = requests.recv() => drop(reply.send(self.reload(path.clone()).await)),
                () = sleep(CERTIFICATE_CHECK), if !self.loaded.is_empty() => self.renew().await,
                else => std::future::pending().await,
            }
        }
    }

    async fn reload(&mut self, path: Option<PathBuf>) -> Result<Vec<String>, String> {
        let path = path.ok_or("this node was not started from a file")?;
        let outcome = self.apply_file(path).await;
        match &outcome {
            Ok(keys) if keys.is_empty() => tracing::info!("reloaded"),
            Ok(keys) => tracing::warn!(
                "reloaded, but for what needs a restart: {}",
                keys.join(", ")
            ),
            Err(why) => self.refuse(format!("a reload was refused: {why}")),
        }
        outcome
    }

    async fn apply_file(&mut self, path: PathBuf) -> Result<Vec<String>, String> {
        let mut config = read(move || Config::load(&path).map_err(|it| it.to_string())).await?;
        let (running, listens) = (
            self.in_effect.borrow().config.clone(),
            self.is_dialled_into(),
        );
        let needs_restart = config.keep_fixed_keys(&running, listens);
        config.validate().map_err(|why| {
            format!(
                "{why}, until a restart applies `{}`",
                needs_restart.join("`, `")
            )
        })?;
        self.apply(Arc::new(config), Some(needs_restart.clone()))
            .await?;
        Ok(needs_restart)
    }

    async fn renew(&mut self) {
        let config = self.in_effect.borrow().config.clone();
        let watched = config.clone();
        let stamps = read(move || Ok(Stamps::of(&watched)))
            .await
            .unwrap_or_default();
        if stamps == self.loaded {
            return;
        }
        // Refused ones are tried again, since one that is not valid yet becomes so by itself.
        let is_new = std::mem::replace(&mut self.tried, stamps.clone()) != stamps;
        match self.apply(config, None).await {
            Ok(()) => tracing::info!("took the renewed certificates"),
            // At first it may only be that the key is still to be written.
            Err(_) if is_new => {}
            Err(why) => self.refuse(format!("its new certificates were refused: {why}")),
        }
    }

    fn refuse(&self, why: String) {
        // Nobody is woken, since nothing that they follow has changed.
        self.in_effect.send_if_modified(|in_effect| {
            if in_effect.refusal.as_ref() != Some(&why) {
                tracing::error!("{why}");
                Arc::make_mut(in_effect).refusal = Some(why);
            }
            false
        });
    }

    fn is_dialled_into(&self) -> bool {
        self.listeners.iter().any(|it| it.kind() == Kind::Links)
    }

    /// `needs_restart` is `None` if only the certificates are new.
    async fn apply(
        &mut self,
        config: Arc<Config>,
        needs_restart: Option<Vec<String>>,
    ) -> Result<(), String> {
        let kinds = Vec::from_iter(self.listeners.iter().map(Controls::kind));
        let (new, loaded) = (config.clone(), self.loaded.clone());
        let (stamps, settings, dialers, certificates) = read(move || {
            let stamps = Stamps::of(&new);
            let load = || {
                let settings = kinds.into_iter().map(|kind| Settings::new(kind, &new));
                let settings = settings.collect::<Result<Vec<_>, _>>()?;
                // One that has expired in use must not keep a node from other changes.
                if stamps != loaded {
                    transport::check_identity(&new)?;
                }
                Ok::<_, transport::TransportError>((settings, Dialer::all(&new)?))
            };
            let (settings, dialers) = load().map_err(|it| it.to_string())?;
            Ok((stamps, settings, dialers, Expiry::all(&new)))
        })
        .await?;
        if config.listens(Kind::Links) && !self.is_dialled_into() {
            self.listen_for_links(&config).await?;
        }
        for (listener, settings) in self.listeners.iter().zip(settings) {
            listener.install(settings, needs_restart.is_some());
        }
        self.loaded = stamps;
        if needs_restart.is_some() {
            logging::set_level(&config.log);
            self.shell.change(|shell| {
                shell.core.set_limits(config.settings().limits);
                shell.core.set_heartbeat(config.heartbeat_ms);
                shell.core.rewire(&config.wiring());
            });
        }
        self.in_effect.send_modify(|in_effect| {
            *in_effect = Arc::new(InEffect {
                config,
                dialers,
                certificates,
                needs_restart: needs_restart.unwrap_or_else(|| in_effect.needs_restart.clone()),
                refusal: None,
            });
        });
        Ok(())
    }

    async fn listen_for_links(&mut self, config: &Config) -> Result<(), String> {
        let listener = (Listener::bind(Kind::Links, config).await).map_err(|it| it.to_string())?;
        self.listeners.push(listener.controls());
        let routes = self.links.routes().prepare().into_axum_router();
        (self.late_listener).spawn(listener.serve_router(routes, self.shutdown.clone()));
        Ok(())
    }
}
