//! What `Corrupt` writes.

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use snaptree_core::{Core, Members, batch::Header};
use snaptree_proto::v1::{CorruptResponse, Target};
use snaptree_protocol::NodeId;
use snaptree_protocol::fault::{self, Targets};
use tonic::Status;

/// What a fault reaches.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reach {
    of_rules: Targets,
    paths: bool,
    reads: bool,
}

impl Reach {
    fn names(&self) -> String {
        let parts = [
            ("buffers", self.of_rules.buffers),
            ("ext", self.of_rules.ext),
            ("marks", self.of_rules.marks),
            ("views", self.of_rules.views),
            ("routes", self.of_rules.routes),
            ("pointers", self.of_rules.pointers),
            ("paths", self.paths),
            ("reads", self.reads),
        ];
        Vec::from_iter(parts.iter().filter(|it| it.1).map(|it| it.0)).join(",")
    }
}

pub fn corrupt(core: &mut Core, seed: u64, targets: Reach, channel: &str) -> CorruptResponse {
    tracing::warn!(
        seed,
        targets = targets.names(),
        "corrupting the protocol state"
    );
    let members = core.members().clone();
    // One seed for a whole tree should not give every node the same faults.
    let place = members
        .names()
        .partition_point(|&it| it < members.own_name()) as u64;
    let mut rng = StdRng::seed_from_u64(seed ^ place.rotate_right(16));
    let mut ghost = |destination, rng: &mut StdRng| ghost_body(&members, destination, channel, rng);
    fault::corrupt(core.tamper(), targets.of_rules, &mut rng, &mut ghost);
    if targets.paths {
        core.corrupt_paths(&mut || rng.random());
    }
    if targets.reads {
        core.corrupt_reads(&mut || rng.random());
    }
    CorruptResponse {
        frames: core.node().frames().count() as u32,
        marks: core.node().marks().count() as u32,
        wrong_routes: core.wrong_routes().len() as u32,
    }
}

pub fn targets(asked: &[i32]) -> Result<Reach, Status> {
    let mut reach = Reach::default();
    if asked.is_empty() {
        (reach.of_rules, reach.paths, reach.reads) = (Targets::ALL, true, true);
    }
    for &target in asked {
        let targets = &mut reach.of_rules;
        *match Target::try_from(target).unwrap_or_default() {
            Target::Buffers => &mut targets.buffers,
            Target::Ext => &mut targets.ext,
            Target::Marks => &mut targets.marks,
            Target::Views => &mut targets.views,
            Target::Routes => &mut targets.routes,
            Target::Pointers => &mut targets.pointers,
            Target::Paths => &mut reach.paths,
            Target::Reads => &mut reach.reads,
            Target::Unspecified => {
                return Err(Status::invalid_argument(format!(
                    "{target} is not a target"
                )));
            }
        } = true;
    }
    Ok(reach)
}

/// Mostly a batch like any other, which will be delivered; now and then one with a flipped bit.
/// So is any for a removed name, which would otherwise be a dead letter that wants an operator.
fn ghost_body(members: &Members, destination: NodeId, channel: &str, rng: &mut StdRng) -> Bytes {
    let source = NodeId(rng.random_range(0..members.identity().member_count as u32));
    let header = Header {
        destination: members.name(destination),
        source: members.name(source),
        channel,
        first_id: rng.random_range(1..u64::MAX),
    };
    let payload = format!("ghost {:08x}", rng.random::<u32>());
    let mut body = header.encode(&[payload.as_bytes()]).to_vec();
    if rng.random_bool(0.1)
        || members
            .standing(destination)
            .is_some_and(|it| !it.is_member())
    {
        let index = rng.random_range(0..body.len());
        body[index] ^= 1 << rng.random_range(0..8);
    }
    body.into()
}
