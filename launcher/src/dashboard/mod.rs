//! The dashboard: a page embedded in the binary, and the two calls behind it.
//!
//! The page polls `GET /api/state` and posts to `/api/action`. Nodes are asked only then.

mod actions;
mod assets;
mod bounded;
mod changes;
mod cluster;
mod guard;
mod messages;
mod pacing;
mod session;
mod view;
mod watch;

pub(crate) use cluster::Cluster;
pub(crate) use guard::host_name;

use actions::Action;
use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    http::StatusCode,
    middleware,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use std::{io, sync::Arc, time::Duration};
use tokio::{net::TcpListener, time::timeout};

const MAX_REQUEST_BYTES: usize = 16 << 10;
/// For resuming the nodes and clearing the ledger's channel.
const CLEAN_UP_PATIENCE: Duration = Duration::from_secs(4);

/// Serves until `shutdown`, and then leaves no node paused.
pub(crate) async fn serve(
    listener: TcpListener,
    cluster: Cluster,
    hosts: Vec<String>,
    allow_from: Vec<snaptree_daemon::config::Range>,
    shutdown: impl Future,
) -> io::Result<()> {
    let cluster = Arc::new(cluster);
    let router = Router::new()
        .route("/api/state", get(state))
        .route("/api/action", post(action))
        .route("/healthz", get("ok\n"))
        .fallback(get(assets::serve))
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .layer(middleware::from_fn_with_state(hosts.into(), guard::admit))
        .with_state(cluster.clone());
    let served = tokio::select! {
        served = axum::serve(bounded::Listener::new(listener, allow_from), router) => served,
        never = cluster.tidy_while_unwatched() => match never {},
        _ = shutdown => Ok(()),
    };
    let _ = timeout(CLEAN_UP_PATIENCE, cluster.close()).await;
    served
}

async fn state(State(cluster): State<Arc<Cluster>>) -> Response {
    Json(cluster.view().await).into_response()
}

async fn action(State(cluster): State<Arc<Cluster>>, Json(action): Json<Action>) -> Response {
    // In a task of its own, so that closing the page cannot leave a fault half made.
    let done = tokio::spawn(async move { cluster.act(action).await }).await;
    match done.unwrap_or_else(|panic| Err(panic.into())) {
        Ok(reply) => Json(reply).into_response(),
        Err(error) => (StatusCode::BAD_REQUEST, format!("{error:#}\n")).into_response(),
    }
}
