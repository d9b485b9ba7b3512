//! Appending to the trail. The server and admin commands may all do so at
//! once: each locks the directory, and checks that the end is where it left it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::line::{Line, Link};
use super::{Entry, segment};
use crate::base::files::{self, AtPath, FileError};

/// Longer than any line.
const TAIL_BYTES: u64 = 256 << 10;

pub(super) struct Writer {
    directory: PathBuf,
    full_bytes: u64,
    files_kept: Arc<AtomicUsize>,
    end: Option<End>,
}

/// The newest file, as this process last saw it.
struct End {
    number: u64,
    path: PathBuf,
    file: File,
    inode: u64,
    length: u64,
    link: Link,
}

impl Writer {
    pub fn new(directory: PathBuf, full_bytes: u64, files_kept: Arc<AtomicUsize>) -> Self {
        Self { directory, full_bytes, files_kept, end: None }
    }

    /// Writes all the lines or none.
    pub fn append<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry>,
        flush: bool,
    ) -> Result<(), FileError> {
        let _lock = self.lock()?;
        if !self.end.as_ref().is_some_and(|end| end.is_current() && end.length < self.full_bytes) {
            self.end = Some(self.find_end()?);
        }
        self.end.as_mut().map_or(Ok(()), |end| end.append(entries, flush))
    }

    fn lock(&self) -> Result<File, FileError> {
        let directory = File::open(&self.directory).or_else(|_| {
            files::create_private_directory(&self.directory)?;
            files::sync_directory(files::parent(&self.directory))?;
            File::open(&self.directory).at(&self.directory)
        })?;
        directory.lock().at(&self.directory)?;
        Ok(directory)
    }

    fn find_end(&self) -> Result<End, FileError> {
        let numbers = segment::numbers(&self.directory)?;
        let (known_number, known_link) =
            self.end.as_ref().map_or((0, Link::start()), |end| (end.number, end.link.clone()));
        // Somebody has moved the file away. The chain goes on from what this process wrote.
        let Some(&newest) = numbers.last().filter(|&&newest| newest >= known_number) else {
            return self.begin_file(known_number + 1, known_link);
        };
        let mut end = End::open(&self.directory, newest)?;
        let last = match end.last_line()? {
            None => match numbers.iter().rev().nth(1) {
                Some(&before) => End::open(&self.directory, before)?.last_line()?,
                None => None,
            },
            found => found,
        };
        match last.map(|text| Line::parse(&text)) {
            // Going on from what is left would mend the chain, and hide the loss.
            Some(Some(line)) if line.seq <= known_link.seq && line.link() != known_link => {
                tracing::error!("{}: lines have been removed or rewritten", end.path.display());
                return self.begin_file(newest + 1, known_link);
            }
            Some(Some(line)) => end.link = line.link(),
            None => end.link = known_link,
            // Refusing to go on would turn one bad sector into an outage. Verifying shows the break.
            Some(None) if end.length > 0 => {
                tracing::error!("{}: the last line is damaged", end.path.display());
                return self.begin_file(newest + 1, known_link);
            }
            Some(None) => {}
        }
        if end.length < self.full_bytes {
            return Ok(end);
        }
        end.file.sync_data().at(&end.path)?;
        // Once this is in a log elsewhere, the file cannot be rewritten unnoticed.
        tracing::info!("{} is complete, with the hash {}", end.path.display(), end.link.hash);
        self.begin_file(newest + 1, end.link)
    }

    fn begin_file(&self, number: u64, link: Link) -> Result<End, FileError> {
        let end = End { link, ..End::open(&self.directory, number)? };
        files::sync_directory(&self.directory)?;
        let kept = self.files_kept.load(Ordering::Relaxed).max(1);
        for &old in segment::numbers(&self.directory)?.iter().rev().skip(kept) {
            let path = segment::path(&self.directory, old);
            match fs::remove_file(&path).at(&path) {
                Ok(()) => tracing::info!("removed {} under max_audit_files", path.display()),
                Err(error) => tracing::warn!("{error}"),
            }
        }
        Ok(end)
    }
}

impl End {
    fn open(directory: &Path, number: u64) -> Result<Self, FileError> {
        let path = segment::path(directory, number);
        let file = File::options().read(true).append(true).create(true).mode(0o600).open(&path);
        let file = file.at(&path)?;
        let state = file.metadata().at(&path)?;
        Ok(Self {
            number,
            file,
            inode: state.ino(),
            length: state.len(),
            link: Link::start(),
            path,
        })
    }

    fn is_current(&self) -> bool {
        fs::metadata(&self.path)
            .is_ok_and(|now| (now.ino(), now.len()) == (self.inode, self.length))
    }

    /// Cuts off what a crash left of a line. Nobody was told that it had been written.
    fn last_line(&mut self) -> Result<Option<Vec<u8>>, FileError> {
        let start = self.length.saturating_sub(TAIL_BYTES);
        let mut tail = vec![0; (self.length - start) as usize];
        self.file.read_exact_at(&mut tail, start).at(&self.path)?;
        let mut pieces = tail.rsplit(|&byte| byte == b'\n');
        let (torn, last) = (pieces.next().unwrap_or_default(), pieces.next());
        if last.is_none() && start > 0 {
            return Ok(Some(tail));
        }
        if !torn.is_empty() {
            self.length -= torn.len() as u64;
            self.file.set_len(self.length).at(&self.path)?;
        }
        Ok(last.map(<[u8]>::to_vec))
    }

    fn append<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry>,
        flush: bool,
    ) -> Result<(), FileError> {
        let (mut link, mut lines) = (self.link.clone(), Vec::new());
        for entry in entries {
            link.extend(entry, self.length == 0 && lines.is_empty(), &mut lines).at(&self.path)?;
        }
        let written = self.file.write_all(&lines);
        if let Err(error) =
            written.and_then(|()| if flush { self.file.sync_data() } else { Ok(()) })
        {
            // If this fails too, the length tells the next call to look again.
            let _ = self.file.set_len(self.length);
            return Err(error).at(&self.path);
        }
        (self.link, self.length) = (link, self.length + lines.len() as u64);
        Ok(())
    }
}
