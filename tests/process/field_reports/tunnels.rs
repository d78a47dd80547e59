//! Sites whose only way out is an HTTP proxy.

use crate::support::TestCluster;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

const HIDDEN: &str = "hub.invalid:7402";

/// It alone knows where [`HIDDEN`] is, and wants the password `p@ss` from `site`.
async fn serve(listener: TcpListener, hidden: String) {
    while let Ok((socket, _)) = listener.accept().await {
        let (mut client, mut head) = (BufReader::new(socket), String::new());
        while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await.unwrap_or(0) > 0 {}
        assert!(
            head.starts_with(&format!("CONNECT {HIDDEN} HTTP/1.1\r\n")),
            "{head}"
        );
        if !head.contains("Proxy-Authorization: Basic c2l0ZTpwQHNz\r\n") {
            let _ = client.write_all(b"HTTP/1.1 407 Who?\r\n\r\n").await;
        } else if let Ok(mut parent) = TcpStream::connect(&hidden).await {
            let _ = client
                .write_all(b"HTTP/1.0 200 OK\r\nVia: test\r\n\r\n")
                .await;
            let _ = copy_bidirectional(&mut client, &mut parent).await;
        }
    }
}

#[tokio::test]
async fn a_child_dials_through_connect_and_is_told_when_its_password_is_wrong() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (gate, mut hidden) = (listener.local_addr().unwrap(), HIDDEN.to_owned());
    let cluster = TestCluster::planned("chain:2", |config| {
        if let Some(parent) = &mut config.parent {
            std::mem::swap(&mut parent.address, &mut hidden);
            config.proxy = Some(format!("http://site:mistaken@{gate}"));
        }
    });
    let _proxy = AbortOnDropHandle::new(tokio::spawn(serve(listener, hidden)));
    for name in ["n0", "n1"] {
        cluster.restart(name).await.unwrap();
    }
    let status = cluster
        .wait_for_status("n1", "it is refused", |it| {
            it.links[0].reason.contains("407")
        })
        .await;
    assert!(
        status.links[0]
            .reason
            .contains(&format!("through the proxy {gate}"))
    );
    assert!(!cluster.log("n1").contains("mistaken"));

    let mend = cluster.reconfigure("n1", |it| {
        it.proxy = Some(format!("http://site:p%40ss@{gate}"))
    });
    mend.unwrap();
    cluster.restart("n1").await.unwrap();
    cluster.assert_all_pairs_deliver(10).await;
}
