//! Loopback ports that stay free between being chosen and being used, and across a restart.
//!
//! The kernel's own choice (port 0) comes from the range that it also gives to outgoing
//! connections, so any client could take the port of a node that is down. These come from below
//! that range, in rotation: a cursor that all of a user's clusters share keeps them apart.

use anyhow::{Result, ensure};
use nix::{fcntl::OFlag, unistd::getuid};
use std::{
    fs::{File, OpenOptions},
    net::{Ipv4Addr, SocketAddr},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
};
use tokio::net::TcpSocket;

const PORTS: Range<u16> = 20_000..32_768;

/// `count` loopback addresses that nothing listens on and no recent cluster was given.
pub fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let cursor = locked_cursor();
    let saved = cursor.as_ref().and_then(|file| {
        let mut bytes = [0; 2];
        file.read_exact_at(&mut bytes, 0).ok()?;
        Some(u16::from_le_bytes(bytes)).filter(|port| PORTS.contains(port))
    });
    let first = saved.unwrap_or_else(|| rand::random_range(PORTS));
    let addresses: Vec<_> = (first..PORTS.end)
        .chain(PORTS.start..first)
        .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
        .filter(|&address| is_free(address))
        .take(count)
        .collect();
    ensure!(
        addresses.len() == count,
        "{count} loopback ports are needed, and only {} are free in {PORTS:?}",
        addresses.len()
    );
    if let (Some(file), Some(last)) = (cursor, addresses.last()) {
        let next = Some(last.port() + 1).filter(|port| PORTS.contains(port));
        // Without the cursor the ports are still free now, which is all that one cluster needs.
        let _ = file.write_all_at(&next.unwrap_or(PORTS.start).to_le_bytes(), 0);
    }
    Ok(addresses)
}

/// Binds without listening: a process forked meanwhile would keep a listener open for a moment.
pub(super) fn is_free(address: SocketAddr) -> bool {
    let bind = |socket: TcpSocket| {
        socket.set_reuseaddr(true)?;
        socket.bind(address)
    };
    TcpSocket::new_v4().and_then(bind).is_ok()
}

/// In `/tmp` whatever `TMPDIR` says, because ports belong to the machine.
fn locked_cursor() -> Option<File> {
    let user = getuid().as_raw();
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(OFlag::O_NOFOLLOW.bits())
        .open(format!("/tmp/.snaptree-ports-{user}"))
        .ok()?;
    let metadata = file.metadata().ok()?;
    let is_ours = metadata.is_file() && metadata.uid() == user && metadata.nlink() == 1;
    (is_ours && file.lock().is_ok()).then_some(file)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{collections::BTreeSet, net::TcpListener, thread};

    #[test]
    fn clusters_planned_at_once_share_no_port() {
        let planners = [(); 8].map(|()| thread::spawn(|| free_addresses(10).unwrap()));
        let addresses = planners.into_iter().flat_map(|t| t.join().unwrap());
        assert_eq!(addresses.collect::<BTreeSet<_>>().len(), 80);
    }

    #[test]
    fn a_port_with_a_listener_is_not_free() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        assert!(!is_free(listener.local_addr().unwrap()));
    }
}
