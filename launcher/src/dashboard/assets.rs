//! The files of `page/`, as they are.

use axum::{
    http::{StatusCode, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};

macro_rules! embedded {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("page/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = embedded![
    "index.html",
    "icon.svg",
    "page.css",
    "stage.css",
    "api.js",
    "camera.js",
    "controls.js",
    "dom.js",
    "geometry.js",
    "glyphs.js",
    "inspector.js",
    "layout.js",
    "legend.js",
    "main.js",
    "narrator.js",
    "pace.js",
    "panels.js",
    "plot.js",
    "shapes.js",
    "springs.js",
    "stage.js",
    "words.js",
];

pub(super) async fn serve(uri: Uri) -> Response {
    let wanted = match uri.path() {
        "/" => "index.html",
        path => path.trim_start_matches('/'),
    };
    let Some(&(name, content)) = FILES.iter().find(|(name, _)| *name == wanted) else {
        return (StatusCode::NOT_FOUND, "the dashboard is at /\n").into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    ([(CONTENT_TYPE, kind)], content).into_response()
}
