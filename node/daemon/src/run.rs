//! Starts a node's parts, and stops them.

use crate::config::{Config, ConfigError, StorageMode};
use crate::link::Links;
use crate::reload::{self, Reloader, Source};
use crate::services::{admin, messaging, reflection, status::Reporter};
use crate::shell::{Disk, Handle, Reports, Shell};
use crate::store::{Store, StoreError};
use crate::transport::{Kind, Listener, Stamps, TransportError};
use crate::wire::records;
use crate::{members, metrics};
use futures_util::{FutureExt, future};
use snaptree_core::Recovery;
use std::path::PathBuf;
use std::sync::Arc;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;

use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};

const MESSAGING: &str = snaptree_proto::v1::messaging_server::SERVICE_NAME;
const ADMIN: &str = snaptree_proto::v1::admin_server::SERVICE_NAME;

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("internal error: {0}")]
    Internal(String),
}

/// Runs one node until `shutdown`. It is meant for a current-thread runtime.
pub async fn run(config: Config, shutdown: CancellationToken) -> Result<(), NodeError> {
    serve(config, None, shutdown).await
}

/// The same for a `config` that was loaded from `path`, which SIGHUP and `Reload` have it read again.
pub async fn run_from(
    path: PathBuf,
    config: Config,
    shutdown: CancellationToken,
) -> Result<(), NodeError> {
    let hangups = signal(SignalKind::hangup());
    let hangups = hangups.map_err(|error| NodeError::Internal(format!("no SIGHUP: {error}")))?;
    serve(config, Some(Source { path, hangups }), shutdown).await
}

async fn serve(
    config: Config,
    source: Option<Source>,
    shutdown: CancellationToken,
) -> Result<(), NodeError> {
    config.validate()?;
    let config = Arc::new(config);
    let stamps = Stamps::of(&config);
    let (in_effect, live) = reload::first(&config)?;
    let (shell, reports) = recover(&config)?;
    let shell = Handle::new(shell);

    let clients = Listener::bind(Kind::Messaging, &config).await?;
    let operators = Listener::bind(Kind::Admin, &config).await?;
    let (messaging_address, admin_address) = (clients.local_addr(), operators.local_addr());
    let links = Links::new(live.clone(), shell.clone(), messaging_address.to_string());
    let reporter = Reporter {
        live: live.clone(),
        shell: shell.clone(),
        meter: clients.meter(),
    };
    let (health_reporter, health) = health_reporter();
    let health = health.accept_compressed(Gzip);
    let mut controls = vec![clients.controls(), operators.controls()];
    let (reloads, reload_requests) = mpsc::channel(1);

    let service = messaging::Service::new(live, shell.clone(), shutdown.clone());
    let routes = Routes::new(InterceptedService::new(service, clients.token_check()));
    let routes = reflection::add(routes, MESSAGING);
    let mut listeners = vec![
        clients
            .serve(routes.add_service(health.clone()), shutdown.clone())
            .boxed(),
    ];

    let service = admin::server(reporter.clone(), reloads, shutdown.clone());
    let routes = Routes::new(InterceptedService::new(service, operators.token_check()));
    listeners.push(
        operators
            .serve(
                reflection::add(routes, ADMIN).add_service(health),
                shutdown.clone(),
            )
            .boxed(),
    );

    if config.listens(Kind::Links) {
        let children = Listener::bind(Kind::Links, &config).await?;
        controls.push(children.controls());
        listeners.push(children.serve(links.routes(), shutdown.clone()).boxed());
    }
    if config.listens(Kind::Metrics) {
        let scrapers = Listener::bind(Kind::Metrics, &config).await?;
        controls.push(scrapers.controls());
        let status = move || reporter.status();
        listeners.push(
            metrics::serve(
                scrapers,
                status,
                shell.peek(|it| it.health()),
                shutdown.clone(),
            )
            .boxed(),
        );
    }

    let mut tasks = JoinSet::new();
    tasks.spawn(shell.clone().drive(reports));
    let is_healthy = shell.peek(|shell| shell.health());
    tasks.spawn(report_health(health_reporter, is_healthy));
    tasks.spawn(links.clone().keep_dialling());
    let reloader = Reloader {
        in_effect,
        listeners: controls,
        links,
        shell: shell.clone(),
        shutdown,
        loaded: stamps.clone(),
        tried: stamps,
        late_listener: JoinSet::new(),
    };
    tasks.spawn(reloader.serve(source, reload_requests));
    tracing::info!(node = config.name, messaging = %messaging_address, admin = %admin_address, storage = %config.storage, "ready");
    tokio::select! {
        served = future::try_join_all(listeners) => served?,
        // A node that has lost one of these would look alive and move nothing.
        ended = tasks.join_next() => return Err(NodeError::Internal(format!("a task ended: {ended:?}"))),
    };
    // If the store has failed, what is left was never revealed.
    let _ = shell.change(Shell::all_stored).await;
    tasks.shutdown().await;
    if let Some(disk) = shell.peek(|shell| shell.disk.take()) {
        disk.close().await;
    }
    tracing::info!("stopped");
    Ok(())
}

/// The node as its store has it, if it has one.
fn recover(config: &Config) -> Result<(Shell, Option<Reports>), NodeError> {
    let (members, settings) = (Arc::new(members::of(config)), config.settings());
    let mut recovery = Recovery::new(&settings, members);
    recovery.rewire(&config.wiring());
    (config.warnings.iter()).for_each(|it| recovery.report(it.clone()));
    let mut started = None;
    if let Some(dir) = config.data_dir.as_ref().filter(|_| settings.has_store) {
        let sync = config.storage == StorageMode::Sync;
        let visit = |key, value| recovery.visit(key, records::decode(key, value));
        let (store, problems) = Store::open(dir, &config.cluster, &config.name, sync, visit)?;
        problems.into_iter().for_each(|it| recovery.report(it));
        let no_thread = |error| NodeError::Internal(format!("no thread for the disk: {error}"));
        started = Some(Disk::start(store).map_err(no_thread)?);
    }
    let core = recovery.finish(rand::random());
    for problem in core.problems() {
        tracing::error!("{problem}");
    }
    let (disk, reports) = started.unzip();
    Ok((Shell::new(core, disk), reports))
}

/// `Admin` keeps serving while the store fails, since that is where the reason is found.
async fn report_health(reporter: HealthReporter, mut is_healthy: watch::Receiver<bool>) {
    reporter
        .set_service_status(ADMIN, ServingStatus::Serving)
        .await;
    loop {
        let status = if *is_healthy.borrow_and_update() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        for service in ["", MESSAGING] {
            reporter.set_service_status(service, status).await;
        }
        if is_healthy.changed().await.is_err() {
            return;
        }
    }
}
