//! Starts a node's parts, and stops them.

use crate::config::{Config, ConfigError};
use crate::driver::{Driver, Handle};
use crate::journal::recovery;
use crate::link::Links;
use crate::members::Members;
use crate::metrics;
use crate::services::{admin, messaging, reflection};
use crate::store::StoreError;
use crate::transport::{Dialer, Kind, Listener, TransportError};
use futures_util::{FutureExt, future};
use std::sync::Arc;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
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
    config.validate()?;
    let config = Arc::new(config);
    let members = Arc::new(Members::new(&config));
    let dialer = Dialer::new(&config)?;
    let recovered = recovery::recover(&config, &members)?;
    recovered
        .problems
        .iter()
        .for_each(|problem| tracing::error!("{problem}"));
    let driver = Handle::new(Driver::new(config.clone(), members.clone(), recovered));

    let clients = Listener::bind(Kind::Messaging, &config).await?;
    let operators = Listener::bind(Kind::Admin, &config).await?;
    let (messaging_address, admin_address) = (clients.local_addr(), operators.local_addr());
    let links = Links::new(
        config.clone(),
        members.clone(),
        driver.clone(),
        messaging_address.to_string(),
    );
    let (reporter, health) = health_reporter();

    let service = messaging::Service::new(&config, driver.clone(), shutdown.clone());
    let routes = Routes::new(InterceptedService::new(service, clients.token_check()));
    let routes = reflection::add(routes, MESSAGING);
    let mut listeners = vec![
        clients
            .serve(routes.add_service(health.clone()), shutdown.clone())
            .boxed(),
    ];

    let service = admin::server(&config, members, driver.clone(), shutdown.clone());
    let routes = Routes::new(InterceptedService::new(service, operators.token_check()));
    listeners.push(
        operators
            .serve(
                reflection::add(routes, ADMIN).add_service(health),
                shutdown.clone(),
            )
            .boxed(),
    );

    if !config.children.is_empty() || config.links.listen.is_some() {
        let children = Listener::bind(Kind::Links, &config).await?;
        listeners.push(children.serve(links.routes(), shutdown.clone()).boxed());
    }
    if config.metrics.listen.is_some() {
        let (scrapers, driver) = (
            Listener::bind(Kind::Metrics, &config).await?,
            driver.clone(),
        );
        let status = move || driver.peek(|driver| driver.status());
        listeners.push(metrics::serve(scrapers, status, shutdown.clone()).boxed());
    }

    let mut tasks = JoinSet::new();
    tasks.spawn(driver.clone().drive());
    tasks.spawn(report_health(
        reporter,
        driver.peek(|driver| driver.health()),
    ));
    if let Some(dialer) = dialer {
        tasks.spawn(links.keep_dialling(dialer));
    }
    tracing::info!(node = config.name, messaging = %messaging_address, admin = %admin_address, storage = %config.storage, "ready");
    tokio::select! {
        served = future::try_join_all(listeners) => served?,
        // A node that has lost one of these would look alive and move nothing.
        ended = tasks.join_next() => return Err(NodeError::Internal(format!("a task ended: {ended:?}"))),
    };
    tasks.shutdown().await;
    driver.flush();
    tracing::info!("stopped");
    Ok(())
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
