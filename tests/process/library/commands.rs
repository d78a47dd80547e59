use super::{connect, next, stored};
use crate::support::{TestCluster, finish, soon};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

#[tokio::test]
async fn a_pipeline_outlives_restarts_of_both_its_nodes() {
    let cluster = stored("chain:2").await;
    let mut sender = cluster
        .command(&["send", "--from", "n0", "--to", "n1"])
        .spawn()
        .unwrap();
    let mut receiver = cluster
        .command(&["recv", "--at", "n1", "--count", "5000"])
        .spawn()
        .unwrap();
    let (mut input, mut output) = (
        sender.stdin.take().unwrap(),
        BufReader::new(receiver.stdout.take().unwrap()).lines(),
    );
    for round in 0..5 {
        let lines = Vec::from_iter((0..1000).map(|number| format!("{round} {number}")));
        input
            .write_all((lines.join("\n") + "\n").as_bytes())
            .await
            .unwrap();
        if round > 0 {
            cluster.restart(["n0", "n1"][round % 2]).await.unwrap();
        }
        for line in lines {
            assert_eq!(soon(output.next_line()).await.unwrap(), Some(line));
        }
    }
    drop(input);
    assert!(
        soon(sender.wait()).await.unwrap().success()
            && soon(receiver.wait()).await.unwrap().success()
    );
}

#[tokio::test]
async fn send_reaches_several_sites_with_headers_and_waits_for_their_word() {
    let cluster = TestCluster::start("star:3").await;
    let send = async |more: &[&str]| {
        cluster
            .run(&[&["send", "--from", "n0", "--json", "--wait"], more].concat())
            .await
    };
    let receive = async |at| {
        cluster
            .run(&["recv", "--at", at, "--count", "1", "--json"])
            .await
            .json()
    };
    let (sent, one, other) = tokio::join!(
        send(&["--to-all", "--header", "a=b=c", "hi"]),
        receive("n1"),
        receive("n2")
    );
    assert_eq!(
        sent.json()["confirmed"],
        json!({"acknowledged": 2, "rejected": 0, "expired": 0})
    );
    assert_eq!(
        [&one["headers"], &other["headers"]],
        [&json!({"a": "b=c"}); 2]
    );

    let reject = async {
        let mut consumer = connect(&cluster, "n1").await.receive("").await.unwrap();
        next(&mut consumer).await.dead_letter();
        consumer.flush().await.unwrap();
    };
    let (sent, ()) = tokio::join!(send(&["--to", "n1", "hi"]), reject);
    sent.assert_fails(1, "1 rejected");
    send(&["--to", "n1,n2", "--ttl", "1ms", "hi"])
        .await
        .assert_fails(1, "2 expired");
    send(&["--to", "n1", "--timeout", "100ms", "hi"])
        .await
        .assert_fails(1, "only 0 confirmed");
}

#[tokio::test]
async fn send_says_what_to_do_with_a_large_file_and_warns_of_binary_lines() {
    let cluster = TestCluster::start_with("chain:1", |it| it.max_payload = 100).await;
    let send = async |more: &[&str], input: &[u8]| {
        finish(
            &mut cluster.command(&[&["send", "--to", "n0"], more].concat()),
            input,
        )
        .await
    };
    send(&["--file", "-"], &[b'x'; 101])
        .await
        .assert_fails(2, "split -b");
    assert!(
        send(&[], b"PK\x03\x04\0\0\n")
            .await
            .stderr
            .contains("looks binary")
    );
    assert_eq!(send(&[], b"Z\xfcrich\n").await.stderr, "");
}
