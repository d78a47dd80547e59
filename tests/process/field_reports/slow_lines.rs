//! Lines that are slow, metered, or reset again and again.

use super::{link, noise, proxy::Proxy};
use crate::support::{TestCluster, command, finish, wait_until};

#[tokio::test]
async fn a_message_that_outlasts_every_connection_goes_on_from_where_it_was_cut() {
    let (cluster, proxy) = Proxy::start("chain:2", "n1", |_| ()).await;
    proxy.throttle(2_000_000);
    for [from, to] in [["n0", "n1"], ["n1", "n0"]] {
        let (payload, before) = (noise(1 << 20), proxy.carried_bytes());
        cluster.send(from, to, &payload).await;
        let cutting = async {
            loop {
                let cut_at = proxy.carried_bytes() + 150_000;
                wait_until("a part has crossed", async || {
                    proxy.carried_bytes() > cut_at
                })
                .await;
                proxy.cut();
            }
        };
        tokio::select! {
            messages = cluster.receive(to, 1) => assert!(messages[0].payload == payload),
            () = cutting => {}
        }
        let carried = proxy.carried_bytes() - before;
        assert!(carried < 3 << 19, "{carried}");
    }
    assert!(link(&cluster.status("n0").await, "n1").connections > 8);
}

#[tokio::test]
async fn a_line_that_trickles_is_not_cut_and_status_says_how_slow_it_is() {
    let (cluster, proxy) = Proxy::start("chain:2", "n1", |it| it.max_frame_bytes = 8192).await;
    // Half a kilobyte a heartbeat, for twice as long as silence is borne.
    proxy.throttle(4000);
    let payload = noise(4000);
    cluster.send("n1", "n0", &payload).await;
    assert!(cluster.receive("n0", 1).await[0].payload == payload);
    let status = cluster
        .wait_for_status("n1", "it has timed the frame", |it| {
            it.links[0].bytes_per_second > 0
        })
        .await;
    let link = link(&status, "n0");
    assert!(
        link.bytes_per_second <= 500 && link.round_trip_us > 0,
        "{link:?}"
    );
    assert_eq!(link.connections, 1);
    let shown = cluster.run(&["status"]).await.stdout;
    assert!(
        shown.contains(&format!(" ms at {} B/s", link.bytes_per_second)),
        "{shown}"
    );
}

#[tokio::test]
async fn lines_of_json_take_a_fifth_of_their_size_unless_either_end_says_no() {
    let line = |n: u32| {
        let (site, celsius, time) = (n % 40, f64::from(n * 7919 % 400) / 10.0, 1_790_000_000 + n);
        format!(
            r#"{{"site":"plant-{site}","sensor":"temperature","celsius":{celsius},"time":{time},"status":"ok"}}"#
        ) + "\n"
    };
    let lines: String = (0..9000).map(line).collect();
    for refuser in ["", "n0", "n1"] {
        let (cluster, proxy) = Proxy::start("chain:2", "n1", |it| {
            it.compression = Some(it.name != refuser)
        })
        .await;
        let mut send = cluster.command(&["send", "--from=n1", "--to=n0"]);
        finish(&mut send, lines.as_bytes()).await.success();
        let messages = cluster.receive("n0", 9000).await;
        assert!(
            messages
                .iter()
                .map(|it| &it.payload[..])
                .eq(lines.lines().map(str::as_bytes))
        );
        let share = proxy.carried_bytes() as f64 / lines.len() as f64;
        assert!(
            if refuser.is_empty() {
                share < 0.2
            } else {
                share > 1.0
            },
            "{share}"
        );
    }
}

#[tokio::test]
async fn a_consumer_on_a_slow_line_is_kept_and_a_silent_one_is_dropped() {
    let cluster = TestCluster::start("chain:2").await;
    let behind_a_proxy = async |name: &str| {
        let (address, proxy) =
            Proxy::before(cluster.node(name).address().unwrap().to_owned()).await;
        let recv = command(&["recv", "--address", &address, "--count=1", "--raw"]);
        (recv, proxy)
    };
    let slow = async {
        // It takes 45 s, and every ping waits behind it.
        let (payload, (mut recv, proxy)) = (vec![b'x'; 90_000], behind_a_proxy("n0").await);
        proxy.throttle(16_000);
        cluster.send("n0", "n0", &payload).await;
        assert!(finish(&mut recv, b"").await.success().as_bytes() == payload);
        assert_eq!(cluster.counters("n0").await.messages_redelivered, 0);
    };
    let silent = async {
        let (mut recv, proxy) = behind_a_proxy("n1").await;
        let _running = recv.spawn().unwrap();
        cluster
            .wait_for_status("n1", "it reads", |it| !it.queues.is_empty())
            .await;
        proxy.set_black_hole(true);
        cluster
            .wait_for_status("n1", "it is dropped", |it| it.queues.is_empty())
            .await;
    };
    tokio::join!(slow, silent);
}
