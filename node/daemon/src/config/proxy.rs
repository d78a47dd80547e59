//! The `proxy` key.

use super::validate::is_host_and_port;
use percent_encoding::percent_decode_str;

/// An HTTP proxy.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Proxy {
    /// `host:port`.
    pub address: String,
    /// `user:password`.
    pub credentials: Option<Vec<u8>>,
}

impl Proxy {
    /// The error leaves the text out, since it may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let rest = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => rest,
            Some(_) => {
                return Err("`proxy` must be an http:// proxy that allows CONNECT".to_owned());
            }
            None => text,
        };
        let (credentials, address) = rest.rsplit_once('@').unzip();
        let address = address.unwrap_or(rest).trim_end_matches('/');
        if !is_host_and_port(address) {
            let example = "http://user:password@proxy.example.org:3128";
            return Err(format!(
                "`proxy` takes a host and a port, such as \"{example}\""
            ));
        }
        Ok(Self {
            address: address.to_owned(),
            credentials: credentials.map(|it| percent_decode_str(it).collect()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_is_read_as_people_write_it_and_no_error_shows_its_password() {
        for text in ["gate:3128", "HTTP://gate:3128/"] {
            assert_eq!(Proxy::parse(text).unwrap().address, "gate:3128");
        }
        let proxy = Proxy::parse("http://me:p%40ss@[::1]:8080").unwrap();
        assert_eq!(proxy.credentials.unwrap(), b"me:p@ss");
        for text in [
            "socks5://me:secret@gate:1",
            "http://me:secret@gate",
            "gate:1\r\nX: secret",
        ] {
            assert!(Proxy::parse(text).is_err_and(|error| !error.contains("secret")));
        }
    }
}
