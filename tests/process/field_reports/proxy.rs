//! A TCP proxy on a link, which can hold back, cut, half-close and throttle what crosses it.

use crate::support::TestCluster;
use snaptree_daemon::config::Config;
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::{mpsc, watch},
    time::sleep,
};
use tokio_util::sync::{CancellationToken, DropGuard};

pub struct Proxy {
    shared: Arc<Shared>,
    _stop: DropGuard,
}

#[derive(Default)]
struct Shared {
    connections: Mutex<Vec<Arc<Connection>>>,
    is_black_hole: AtomicBool,
    /// In each direction; 0 for no limit.
    bits_per_second: AtomicU64,
    /// Both ways, on all connections.
    carried_bytes: AtomicU64,
}

pub struct Connection {
    pub to_parent: Direction,
    pub to_child: Direction,
    pub child_side: CancellationToken,
    pub parent_side: CancellationToken,
}

#[derive(Default)]
pub struct Direction {
    is_held: watch::Sender<bool>,
    waiting_bytes: AtomicU64,
}

impl Proxy {
    /// Starts `tree`, with a proxy between `child` and its parent.
    pub async fn start(
        tree: &str,
        child: &str,
        tweak: impl FnMut(&mut Config),
    ) -> (TestCluster, Self) {
        let cluster = TestCluster::planned(tree, tweak);
        let target = cluster.config(child).unwrap().parent.unwrap().address;
        let (address, proxy) = Self::before(target).await;
        let reroute = |config: &mut Config| config.parent.as_mut().unwrap().address = address;
        cluster.reconfigure(child, reroute).unwrap();
        cluster.start().await.unwrap();
        (cluster, proxy)
    }

    /// Returns its own address too. Whoever dials that is the child.
    pub async fn before(target: String) -> (String, Self) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (shared, stop) = (Arc::<Shared>::default(), CancellationToken::new());
        let accepting = accept(listener, target, shared.clone(), stop.clone());
        tokio::spawn(stop.clone().run_until_cancelled_owned(accepting));
        let _stop = stop.drop_guard();
        (address, Self { shared, _stop })
    }

    pub fn latest(&self) -> Arc<Connection> {
        self.shared
            .connections
            .lock()
            .unwrap()
            .last()
            .unwrap()
            .clone()
    }

    pub fn cut(&self) {
        for connection in self.shared.connections.lock().unwrap().iter() {
            connection.child_side.cancel();
            connection.parent_side.cancel();
        }
    }

    /// Connections that have been in a black hole stay silent, even when one end closes.
    pub fn set_black_hole(&self, is_on: bool) {
        self.shared.is_black_hole.store(is_on, SeqCst);
        if is_on {
            self.latest().to_parent.hold(true);
            self.latest().to_child.hold(true);
        }
    }

    pub fn carried_bytes(&self) -> u64 {
        self.shared.carried_bytes.load(SeqCst)
    }

    pub fn throttle(&self, bits_per_second: u64) {
        self.shared.bits_per_second.store(bits_per_second, SeqCst);
    }
}

impl Direction {
    pub fn hold(&self, is_held: bool) {
        self.is_held.send_replace(is_held);
    }

    pub fn waiting_bytes(&self) -> u64 {
        self.waiting_bytes.load(SeqCst)
    }

    /// Each socket's half is closed when its side is cancelled.
    async fn carry(
        &self,
        (mut from, from_side): (OwnedReadHalf, &CancellationToken),
        (mut to, to_side): (OwnedWriteHalf, &CancellationToken),
        shared: &Shared,
    ) {
        let (chunks, mut queued) = mpsc::unbounded_channel();
        let read = from_side.run_until_cancelled(async move {
            let mut chunk = [0; 8192];
            while let Ok(length @ 1..) = from.read(&mut chunk).await {
                self.waiting_bytes.fetch_add(length as u64, SeqCst);
                let _ = chunks.send(chunk[..length].to_vec());
            }
        });
        let write = to_side.run_until_cancelled(async move {
            loop {
                let chunk = queued.recv().await;
                let _ = self.is_held.subscribe().wait_for(|is_held| !is_held).await;
                let Some(chunk) = chunk else { return };
                // A slow line trickles, twenty times a second or more.
                let rate = shared.bits_per_second.load(SeqCst);
                for part in chunk.chunks(if rate > 0 {
                    rate.div_ceil(160) as usize
                } else {
                    chunk.len()
                }) {
                    if rate > 0 {
                        sleep(Duration::from_secs_f64(
                            8.0 * part.len() as f64 / rate as f64,
                        ))
                        .await;
                    }
                    if to.write_all(part).await.is_ok() {
                        shared.carried_bytes.fetch_add(part.len() as u64, SeqCst);
                    }
                }
                self.waiting_bytes.fetch_sub(chunk.len() as u64, SeqCst);
            }
        });
        tokio::join!(read, write);
    }
}

async fn accept(
    listener: TcpListener,
    target: String,
    shared: Arc<Shared>,
    stop: CancellationToken,
) {
    while let Ok((child, _)) = listener.accept().await {
        let Ok(parent) = TcpStream::connect(&target).await else {
            continue;
        };
        let connection = Arc::new(Connection {
            to_parent: Direction::default(),
            to_child: Direction::default(),
            child_side: stop.child_token(),
            parent_side: stop.child_token(),
        });
        connection.to_parent.hold(shared.is_black_hole.load(SeqCst));
        connection.to_child.hold(shared.is_black_hole.load(SeqCst));
        shared.connections.lock().unwrap().push(connection.clone());
        let [(from_child, into_child), (from_parent, into_parent)] =
            [child, parent].map(|socket| {
                socket.set_nodelay(true).unwrap();
                socket.into_split()
            });
        let shared = shared.clone();
        tokio::spawn(async move {
            let Connection {
                to_parent,
                to_child,
                child_side,
                parent_side,
            } = &*connection;
            tokio::join!(
                to_parent.carry(
                    (from_child, child_side),
                    (into_parent, parent_side),
                    &shared
                ),
                to_child.carry(
                    (from_parent, parent_side),
                    (into_child, child_side),
                    &shared
                ),
            );
        });
    }
}
