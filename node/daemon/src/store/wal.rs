//! Replays SQLite's write-ahead log past damage, where SQLite itself would stop.
//!
//! The layout is that of <https://www.sqlite.org/fileformat2.html#walformat>: a header, then frames
//! of one page each. A frame's checksum goes on from the one stored before it, so the frames after
//! a damaged one can still be verified. The damaged one is replayed too: most of its page is good,
//! and the records' own checksums tell which part.

use super::database::PAGE_BYTES;
use std::{fs::File, io, os::unix::fs::FileExt};

pub const FILE: &str = "store.db-wal";
const HEADER_BYTES: u64 = 32;
const FRAME_HEADER_BYTES: usize = 24;
const FRAME_BYTES: u64 = FRAME_HEADER_BYTES as u64 + PAGE_BYTES;

type Checksum = (u32, u32);
/// Drawn anew each time the log starts over. Frames with other salts are left from before.
type Salts = (u32, u32);

/// Writes the pages of every commit in `log` into `database`.
pub fn replay(log: &File, database: &File) -> io::Result<()> {
    let Some((frames, pages)) = last_commit(log)? else {
        return Ok(());
    };
    let mut frame = vec![0; FRAME_BYTES as usize];
    for index in 0..frames {
        log.read_exact_at(&mut frame, HEADER_BYTES + index * FRAME_BYTES)?;
        let page = u64::from(word(&frame, 0));
        if (1..=pages).contains(&page) {
            database.write_all_at(&frame[FRAME_HEADER_BYTES..], (page - 1) * PAGE_BYTES)?;
        }
    }
    Ok(())
}

/// The number of frames up to the last intact end of a commit, and the database's pages then.
fn last_commit(log: &File) -> io::Result<Option<(u64, u64)>> {
    let frames = log.metadata()?.len().saturating_sub(HEADER_BYTES) / FRAME_BYTES;
    if frames == 0 {
        return Ok(None);
    }
    let mut header = [0; HEADER_BYTES as usize + FRAME_HEADER_BYTES];
    log.read_exact_at(&mut header, 0)?;
    let mut before = pair(&header, 24);
    let header_is_intact = extend((0, 0), &header[..24]) == before;
    let salts: Salts = pair(&header, if header_is_intact { 16 } else { 40 });
    let mut frame = vec![0; FRAME_BYTES as usize];
    let mut last = None;
    for index in 0..frames {
        log.read_exact_at(&mut frame, HEADER_BYTES + index * FRAME_BYTES)?;
        let (pages, stored) = (word(&frame, 4), pair(&frame, 16));
        let computed = || extend(extend(before, &frame[..8]), &frame[FRAME_HEADER_BYTES..]);
        if pages != 0 && pair(&frame, 8) == salts && computed() == stored {
            last = Some((index + 1, pages.into()));
        }
        before = stored;
    }
    Ok(last)
}

/// SQLite sums in the byte order of the machine that wrote the log.
fn extend(checksum: Checksum, bytes: &[u8]) -> Checksum {
    let (words, _) = bytes.as_chunks::<4>();
    words.chunks_exact(2).fold(checksum, |(a, b), words| {
        let a = a.wrapping_add(u32::from_ne_bytes(words[0])).wrapping_add(b);
        (
            a,
            b.wrapping_add(u32::from_ne_bytes(words[1])).wrapping_add(a),
        )
    })
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn pair(bytes: &[u8], at: usize) -> (u32, u32) {
    (word(bytes, at), word(bytes, at + 4))
}
