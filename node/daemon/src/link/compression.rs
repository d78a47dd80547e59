//! Compresses bodies where that pays: always on a narrow line, and on a wide one as far as it costs
//! next to nothing, since a wide line may still be metered.

use bytes::Bytes;
use snaptree_core::Pace;
use snaptree_proto::v1::link_message::Kind;
use tokio::time::Instant;

/// A larger body travels as it is, so this bounds both the memory and the time that one takes.
const MAX_EXPANDED_BYTES: usize = 4 << 20;
const LEVEL: i32 = 3;
const LEAST_BYTES: usize = 128;
/// Within one site, a smaller body is sooner sent than compressed.
const LEAST_NEARBY_BYTES: usize = 32 << 10;
/// What may be saved up for a burst there.
const NEARBY_BURST_BYTES: usize = 1 << 20;
/// At most a hundredth of a core.
const SPARE_BYTES_PER_SECOND: f64 = 1e6;

pub struct Compressor {
    spare_bytes: usize,
    counted_at: Instant,
}

impl Compressor {
    pub fn new() -> Self {
        Self {
            spare_bytes: MAX_EXPANDED_BYTES,
            counted_at: Instant::now(),
        }
    }

    /// Returns the size that `body` had, or 0 if it is left as it is.
    pub fn compress(&mut self, body: &mut Bytes, pace: &Pace) -> u32 {
        let size = body.len();
        let least = match pace.is_narrow || pace.is_far() {
            true => LEAST_BYTES,
            false => LEAST_NEARBY_BYTES,
        };
        if !(least..=MAX_EXPANDED_BYTES).contains(&size)
            || !(pace.is_narrow || self.spend(size, pace, Instant::now()))
        {
            return 0;
        }
        match zstd::bulk::compress(body, LEVEL) {
            Ok(compressed) if compressed.len() < size - size / 16 => {
                *body = compressed.into();
                size as u32
            }
            _ => 0,
        }
    }

    fn spend(&mut self, bytes: usize, pace: &Pace, now: Instant) -> bool {
        let before = std::mem::replace(&mut self.counted_at, now);
        let earned = (self.counted_at - before).as_secs_f64() * SPARE_BYTES_PER_SECOND;
        let spare = self.spare_bytes + earned as usize;
        let is_far = pace.is_far();
        let spare = spare.min(match is_far {
            true => MAX_EXPANDED_BYTES,
            false => NEARBY_BURST_BYTES,
        });
        let rest = spare.checked_sub(bytes);
        // Within a site, squeezing a little of a flood would save nothing that counts.
        self.spare_bytes = rest.unwrap_or(if is_far { spare } else { 0 });
        rest.is_some()
    }
}

/// What a message has of a frame's body, and the field that says if that is compressed.
pub fn body_of(kind: &mut Kind) -> Option<(&mut Bytes, &mut u32)> {
    match kind {
        Kind::Hello(_) => None,
        Kind::Piece(piece) => Some((&mut piece.body, &mut piece.expanded_bytes)),
        Kind::Snapshot(snapshot) => {
            let frame = snapshot.view.as_mut()?.out_frame.as_mut()?;
            Some((&mut frame.body, &mut snapshot.expanded_bytes))
        }
    }
}

pub fn expand(body: &mut Bytes, expanded_bytes: u32) -> Result<(), String> {
    let size = expanded_bytes as usize;
    if size > MAX_EXPANDED_BYTES {
        return Err(format!(
            "a body would expand to {size} bytes; the most is {MAX_EXPANDED_BYTES}"
        ));
    }
    if size > 0 {
        let expanded = zstd::bulk::decompress(body, size).ok();
        let expanded = expanded.filter(|it| it.len() == size);
        *body = expanded
            .ok_or_else(|| format!("a body does not expand to its {size} bytes"))?
            .into();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn a_body_expands_to_the_size_that_it_names_and_no_further() {
        let whole = Bytes::from(vec![7; 1 << 20]);
        let mut small = whole.clone();
        let size = Compressor::new().compress(&mut small, &Pace::default());
        assert!(small.len() < 1000);
        for wrong in [1, size - 1, size + 1, u32::MAX] {
            assert!(expand(&mut small.clone(), wrong).is_err(), "{wrong}");
        }
        assert!(expand(&mut small.slice(1..), size).is_err());
        expand(&mut small, size).unwrap();
        assert_eq!(small, whole);
    }

    #[test]
    fn noise_is_left_alone_and_only_a_narrow_line_has_a_flood_compressed() {
        let mut noise = Bytes::from_iter((0..100_000).map(|_| rand::random::<u8>()));
        assert_eq!(Compressor::new().compress(&mut noise, &Pace::default()), 0);
        let compressed = |is_narrow| {
            let pace = Pace {
                is_narrow,
                round_trip: Some(Duration::from_millis(50)),
                ..Pace::default()
            };
            let (mut compressor, body) = (Compressor::new(), Bytes::from(vec![0; 4 << 20]));
            (0..20)
                .filter(|_| compressor.compress(&mut body.clone(), &pace) > 0)
                .count()
        };
        assert_eq!(compressed(true), 20);
        assert!((1..10).contains(&compressed(false)));
    }

    #[test]
    fn within_a_site_only_the_start_of_a_flood_is_compressed() {
        let compressed = |round_trip_ms, pause_ms| {
            let pace = Pace {
                round_trip: Some(Duration::from_millis(round_trip_ms)),
                ..Pace::default()
            };
            let mut compressor = Compressor::new();
            let start = compressor.counted_at;
            let times = (0..40).map(|it| start + it * Duration::from_millis(pause_ms));
            (times.filter(|&now| compressor.spend(512 << 10, &pace, now))).count()
        };
        assert_eq!(compressed(1, 100), 2);
        assert_eq!(compressed(50, 100), 15);
        assert_eq!(compressed(1, 600), 40);
    }
}
