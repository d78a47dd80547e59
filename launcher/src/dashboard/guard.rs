//! Keeps other web pages from reading or driving the dashboard through the user's browser.

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use std::{net::IpAddr, sync::Arc};

const RESPONSE_HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'",
    ),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// The host of `host` or `host:port`, in lower case.
pub(crate) fn host_name(authority: &str) -> Result<String, &'static str> {
    match authority.parse::<Authority>() {
        Ok(parsed) if !authority.contains(['@', '*']) => Ok(parsed.host().to_ascii_lowercase()),
        _ => Err("give one host name or address, without http://"),
    }
}

pub(super) async fn admit(
    State(hosts): State<Arc<[String]>>,
    request: Request,
    next: Next,
) -> Response {
    let is_api = request.uri().path().starts_with("/api/");
    let mut response = match refusal(request.headers(), &hosts, is_api) {
        Some(reason) => (StatusCode::FORBIDDEN, reason).into_response(),
        None => next.run(request).await,
    };
    for (name, value) in RESPONSE_HEADERS {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

fn refusal(headers: &HeaderMap, hosts: &[String], is_api: bool) -> Option<&'static str> {
    let header = |name| Some(headers.get(name)?.to_str().unwrap_or_default());
    let authority = header("host").unwrap_or_default();
    // A page whose own name has been pointed at this address still sends that name.
    if !host_name(authority).is_ok_and(|host| is_loopback(&host) || hosts.contains(&host)) {
        return Some("the dashboard does not answer to this host name; see --allow-host\n");
    }
    // The port counts: another server on this machine is another origin.
    let is_own = |origin: &str| {
        let rest = origin
            .strip_prefix("http://")
            .or(origin.strip_prefix("https://"));
        rest.is_some_and(|rest| rest.eq_ignore_ascii_case(authority))
    };
    // Images and scripts are fetched without an Origin. Links to the page itself may be followed.
    let is_embedded = !matches!(
        header("sec-fetch-site"),
        None | Some("same-origin" | "none")
    );
    if !header("origin").is_none_or(is_own) || is_api && is_embedded {
        return Some("other origins may not use the dashboard\n");
    }
    None
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}
