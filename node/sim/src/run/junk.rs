//! Faults on the links: false snapshots in flight, and whatever the two ends remember.

use crate::topology::{Port, id};
use crate::world::{Packet, World};
use rand::{Rng, rngs::SmallRng};
use snaptree_core::{
    Digests, Kept, News, Notice, Pace, Partial, Piece, Signs, Snapshot, Stop, Timing,
};
use snaptree_protocol::link::Session;
use snaptree_protocol::{Advert, NodeId, Path, Phase, View};
use std::time::Duration;

pub(super) fn add(world: &mut World, rng: &mut SmallRng) {
    let tree = world.tree.clone();
    let share = rng.random_range(0..3);
    for port in tree.ports() {
        while rng.random_ratio(share, 5) {
            post_snapshot(world, port, rng);
        }
        if rng.random_ratio(share, 20) {
            let session = Session {
                sent_view: Some(view(world, port, rng)),
                sent_advert: advert(world, port, rng),
                received_frame: view(world, port, rng).output,
                received_advert: advert(world, port, rng),
            };
            let connection = world.processes[port.0].core.expose(port.1).connection;
            connection
                .into_iter()
                .for_each(|it| it.session = session.clone());
        }
        if rng.random_ratio(share, 10) {
            scramble_end(world, port, rng);
        }
    }
}

fn post_snapshot(world: &mut World, port: Port, rng: &mut SmallRng) {
    let (view, advert) = (view(world, port, rng), advert(world, port, rng));
    let lineage = rng.random_ratio(1, 4).then(|| lineage(world, rng));
    let notice = rng.random_ratio(7, 8).then(|| notice(world, rng));
    if rng.random_ratio(1, 10) {
        let piece = Piece {
            colour: view.out_colour().unwrap_or(0),
            offset: rng.random_range(0..2),
            bytes: vec![0].into(),
        };
        world.post(port, Packet::Piece(piece));
    }
    let news = world.has_news.then(|| news(world, rng));
    let Some(connection) = world.processes[port.0].core.expose(port.1).connection else {
        return;
    };
    let mut session = match rng.random_ratio(1, 8) {
        true => Session::default(),
        false => connection.session.clone(),
    };
    let news = news.map(|news| News {
        advert: session.encode_changes(&advert),
        ..news
    });
    let mut update = session.encode(&view, &advert);
    update.has_body ^= rng.random_ratio(1, 30);
    update.advert_digest ^= u64::from(rng.random_ratio(1, 30));
    if rng.random_ratio(7, 8) {
        connection.session = session;
    }
    let snapshot = Snapshot {
        update,
        body_offset: rng.random_ratio(1, 20).into(),
        notice,
        news,
        lineage,
        is_stalled: rng.random_ratio(1, 8),
        signs: Signs {
            bytes_read: number(rng),
            probe: number(rng),
            probe_answer: number(rng),
            heartbeat_ms: number(rng) as u32,
        },
    };
    world.post_snapshot(port, snapshot);
}

fn news(world: &World, rng: &mut SmallRng) -> News {
    News {
        digests: rng.random_ratio(1, 30).then(|| Digests {
            advert: number(rng),
            roster: number(rng),
        }),
        path: rng.random::<bool>().then(|| Path {
            priority: number(rng) as u32,
            cost: number(rng),
            nodes: lineage(world, rng),
        }),
        path_digest: number(rng),
        wants_path: rng.random(),
        is_newcomer: false,
        ..News::default()
    }
}

/// Every variable of one end but those of the rules and the session.
fn scramble_end(world: &mut World, port: Port, rng: &mut SmallRng) {
    let (view, ancestors) = (view(world, port, rng), lineage(world, rng));
    let (heard, told) = (notice(world, rng), notice(world, rng));
    let colour = view.out_colour().unwrap_or(0);
    let end = world.processes[port.0].core.expose(port.1);
    (*end.published, *end.ancestors, *end.pace) = (view, ancestors, pace(rng));
    *end.partial = rng.random::<bool>().then(|| Partial {
        colour,
        bytes: vec![0],
    });
    if let Some(connection) = end.connection {
        (connection.heard, connection.told) = (heard, told);
        connection.beats_to_probe = number(rng) as u8;
        connection.timing = rng.random::<bool>().then(|| Timing {
            since: time(rng),
            body_bytes: number(rng) as usize,
            is_alone: rng.random(),
        });
        connection.remote.is_current = rng.random();
        let bytes = number(rng) as usize;
        connection.remote.kept = rng.random::<bool>().then_some(Kept { colour, bytes });
        connection.is_due |= rng.random::<bool>();
        [
            connection.owes_view,
            connection.owes_lineage,
            connection.is_stalled,
        ] = rng.random();
        for variable in [
            &mut connection.probe_sent,
            &mut connection.probe_answered,
            &mut connection.probe_heard,
            &mut connection.echo,
            &mut connection.bytes_read,
            &mut connection.bytes_seen,
            &mut connection.remote.process_id,
        ] {
            *variable = number(rng);
        }
        connection.quiet_heartbeats = number(rng) as u32;
        connection.remote.heartbeat_ms = number(rng) as u32;
        if rng.random_ratio(1, 4) {
            connection.remote.max_body_bytes = number(rng) as usize;
        }
    }
    if world.has_news {
        let core = &mut world.processes[port.0].core;
        core.corrupt_paths(&mut || rng.random());
        core.corrupt_reads(&mut || rng.random());
    }
    let (is_up, barred) = (rng.random(), rng.random_ratio(1, 4).then_some(port.1));
    let node = world.node_mut(port.0);
    node.state.links[port.1].up = is_up;
    node.routing.set_barred(barred);
    node.routing.set_inbox_full(rng.random());
    node.set_may_give_up(rng.random());
}

fn number(rng: &mut SmallRng) -> u64 {
    [0, 1, 2, u64::MAX, rng.random()][rng.random_range(0..5)]
}

fn time(rng: &mut SmallRng) -> Duration {
    Duration::from_secs(number(rng))
}

fn pace(rng: &mut SmallRng) -> Pace {
    Pace {
        frame_bytes: rng.random::<bool>().then(|| number(rng) as usize),
        round_trip: rng.random::<bool>().then(|| time(rng)),
        bytes_per_second: number(rng),
        is_narrow: rng.random(),
        is_in_use: rng.random(),
        is_slow: rng.random(),
        flight: rng.random::<bool>().then(|| (number(rng), time(rng))),
    }
}

fn notice(world: &World, rng: &mut SmallRng) -> Notice {
    let count = rng.random_range(0..3);
    let mut stop = || Stop {
        destination: id(rng.random_range(0..world.tree.len())),
        // The first channel's hash is 0.
        channel: rng.random::<bool>().then(|| number(rng) as u32),
        includes_urgent: rng.random(),
    };
    Notice {
        stops: (0..count).map(|_| stop()).collect(),
        has_room: rng.random(),
        frame_bytes: rng.random::<bool>().then(|| number(rng) as usize),
    }
}

fn lineage(world: &World, rng: &mut SmallRng) -> Vec<NodeId> {
    let length = rng.random_range(0..4);
    Vec::from_iter((0..length).map(|_| id(rng.random_range(0..world.tree.len()))))
}

/// What `port` shows, with parts of what it shows or sees elsewhere, and phases changed.
fn view(world: &World, port: Port, rng: &mut SmallRng) -> View {
    let node = world.node(port.0);
    let mut any = || match rng.random_range(0..4) {
        0 => node.snapshot(rng.random_range(0..node.degree())),
        1 => (world.link(world.tree.across(port)).view.clone()).unwrap_or_default(),
        _ => node.snapshot(port.1),
    };
    let mut view = View {
        output: any().output,
        in_mark: any().in_mark,
        out_mark: any().out_mark,
        ..any()
    };
    for mark in view.in_mark.iter_mut().chain(&mut view.out_mark) {
        if rng.random() {
            mark.phase = Phase::ALL[rng.random_range(0..Phase::ALL.len())];
        }
    }
    view
}

fn advert(world: &World, port: Port, rng: &mut SmallRng) -> Advert {
    let mut advert = world.node(port.0).routing.told[port.1].clone();
    let member = id(rng.random_range(0..world.tree.len()));
    match rng.random_range(0..8) {
        0 => advert.reachable.insert(member),
        1 => advert.full.insert(member),
        _ => {}
    }
    advert
}
