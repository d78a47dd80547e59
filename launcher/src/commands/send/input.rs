//! Cuts files and standard input into batches of payloads, on a thread of their own.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read},
    mem,
    os::fd::AsFd,
    path::{Path, PathBuf},
    thread,
};
use tokio::sync::mpsc;

/// The largest `max_payload`. It keeps input that never ends a line from filling memory.
const MAX_MESSAGE_BYTES: u64 = 64 << 20;
const BATCH_BYTES: usize = 512 << 10;
const BATCH_MESSAGES: usize = 2048;

pub enum Input {
    Text(Bytes),
    /// A message a file.
    Files(Vec<PathBuf>),
    /// A message a line.
    Lines(PathBuf),
}

impl Input {
    /// How many bytes there are, if that can be known. It fails for a file that cannot be read,
    /// before anything is sent.
    pub fn size_bytes(&self) -> Result<Option<u64>> {
        let paths = match self {
            Self::Text(text) => return Ok(Some(text.len() as u64)),
            Self::Files(paths) => &paths[..],
            Self::Lines(path) => std::slice::from_ref(path),
        };
        let size = |path: &PathBuf| {
            // Opening a named pipe just to look would end its writer.
            if fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
                return Ok(None);
            }
            let metadata = open(path)?.metadata()?;
            ensure!(!metadata.is_dir(), "{path:?} is a directory");
            Ok(metadata.is_file().then_some(metadata.len()))
        };
        let sizes: Vec<_> = paths.iter().map(size).collect::<Result<_>>()?;
        Ok(sizes.into_iter().sum())
    }

    /// What to call the message at `index` in an error.
    pub fn describe(&self, index: u64) -> String {
        match self {
            Self::Text(_) => "the message".to_owned(),
            Self::Files(paths) => format!("{:?}", paths[index as usize]),
            Self::Lines(_) => format!("line {}", index + 1),
        }
    }

    pub fn read(&self) -> mpsc::Receiver<Result<Vec<Bytes>>> {
        let (batches, receiver) = mpsc::channel(2);
        let emit = move |batch| batches.blocking_send(batch).is_ok();
        match self {
            Self::Text(text) => {
                let text = text.clone();
                thread::spawn(move || emit(Ok(vec![text])));
            }
            Self::Files(paths) => {
                let paths = paths.clone();
                thread::spawn(move || paths.iter().all(|path| emit(whole(path).map(|p| vec![p]))));
            }
            Self::Lines(path) => {
                let path = path.clone();
                thread::spawn(move || lines(&path, |b| emit(Ok(b))).map_err(|e| emit(Err(e))));
            }
        }
        receiver
    }
}

fn open(path: &Path) -> Result<File> {
    if path == Path::new("-") {
        return Ok(io::stdin().as_fd().try_clone_to_owned()?.into());
    }
    File::open(path).with_context(|| format!("cannot read {path:?}"))
}

fn whole(path: &Path) -> Result<Bytes> {
    let mut payload = Vec::new();
    let read = open(path)?
        .take(MAX_MESSAGE_BYTES + 1)
        .read_to_end(&mut payload);
    let size = read.with_context(|| format!("cannot read {path:?}"))? as u64;
    ensure!(
        size <= MAX_MESSAGE_BYTES,
        "{path:?} is over {MAX_MESSAGE_BYTES} bytes, which no node takes; {}",
        super::SPLIT_ADVICE
    );
    Ok(payload.into())
}

/// Only the line feed is dropped, so that `recv` writes the same bytes back.
fn lines(path: &Path, emit: impl Fn(Vec<Bytes>) -> bool) -> Result<()> {
    let mut reader = BufReader::with_capacity(BATCH_BYTES, open(path)?);
    let mut batch = Vec::new();
    if reader.fill_buf().is_ok_and(looks_binary) {
        eprintln!(
            "warning: this input looks binary, and is split into lines; --file sends it whole"
        );
    }
    for number in 1_u64.. {
        let mut line = Vec::new();
        let read = (&mut reader)
            .take(MAX_MESSAGE_BYTES + 1)
            .read_until(b'\n', &mut line);
        if read.with_context(|| format!("cannot read line {number}"))? == 0 {
            break;
        }
        line.pop_if(|last| *last == b'\n');
        let size = line.len();
        ensure!(
            size as u64 <= MAX_MESSAGE_BYTES,
            "line {number} is over {MAX_MESSAGE_BYTES} bytes"
        );
        batch.push(line.into());
        // A line is never held back while the next is awaited.
        let would_wait = !reader.buffer().contains(&b'\n');
        let is_due = would_wait || size >= BATCH_BYTES || batch.len() == BATCH_MESSAGES;
        if is_due && !emit(mem::take(&mut batch)) {
            break;
        }
    }
    Ok(())
}

/// Text in a code page is no UTF-8 either, so only a zero byte counts.
fn looks_binary(start: &[u8]) -> bool {
    start.iter().take(8192).any(|&byte| byte == 0)
}
