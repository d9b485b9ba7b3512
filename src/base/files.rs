//! Reading and writing files with a size limit, private modes and durability.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use tempfile::NamedTempFile;

use super::account::{self, Account};
use super::secret::Secret;
use super::text::{self, Text};

/// Far above any config, map file or CRL, and small enough that naming the
/// wrong file gives an error instead of exhausting memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// An I/O error that says which file it is about.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}{}", Text::from(path.as_os_str().as_bytes()), denied_to(cause))]
pub struct FileError {
    pub path: PathBuf,
    pub cause: io::Error,
}

fn denied_to(cause: &io::Error) -> String {
    let name = account::assumed().filter(|_| cause.kind() == io::ErrorKind::PermissionDenied);
    name.map(|name| format!("; root acts here as the service's account, so let {name} reach it"))
        .unwrap_or_default()
}

impl FileError {
    /// For a file that could be read, but holds the wrong thing.
    pub fn invalid(path: &Path, cause: impl ToString) -> Self {
        let cause = io::Error::new(io::ErrorKind::InvalidData, cause.to_string());
        Self { path: path.into(), cause }
    }

    pub fn is_not_found(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound
    }
}

pub trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T, FileError>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, FileError> {
        self.map_err(|cause| FileError { path: path.into(), cause })
    }
}

pub fn read(path: &Path) -> Result<Secret, FileError> {
    let mut file = File::open(path).at(path)?.take(MAX_FILE_BYTES + 1);
    let (mut contents, mut chunk) = (Secret::default(), Secret::zeroed(8192));
    loop {
        match file.read(chunk.expose_mut()) {
            Ok(0) if file.limit() == 0 => {
                return Err(FileError::invalid(path, "the file is larger than 64 MiB"));
            }
            Ok(0) => return Ok(contents),
            Ok(count) => contents.push(chunk.expose().get(..count).unwrap_or_default()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error).at(path),
        }
    }
}

/// Reads a file that a person may have saved from any editor.
pub fn read_text(path: &Path) -> Result<Secret, FileError> {
    text::normalise(read(path)?.expose()).map_err(|error| FileError::invalid(path, error))
}

/// Replaces `path` in one step with a file of mode 0600. A symlink at `path`
/// is itself replaced, never followed.
pub fn replace_private(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    replace(path, stage(path, contents)?)
}

/// Like [`replace_private`], with mode 0644.
pub fn replace_public(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    let staged = stage(path, contents)?;
    staged.as_file().set_permissions(fs::Permissions::from_mode(0o644)).at(path)?;
    replace(path, staged)
}

/// Puts a file that has been synced in the place of `path`.
pub fn replace(path: &Path, staged: NamedTempFile) -> Result<(), FileError> {
    let is_anothers = || fs::symlink_metadata(path).is_ok_and(|it| it.uid() != geteuid().as_raw());
    staged
        .persist(path)
        .map_err(|failure| match failure.error.kind() {
            kind @ io::ErrorKind::PermissionDenied if is_anothers() => {
                io::Error::new(kind, "it belongs to another account; name another file")
            }
            _ => failure.error,
        })
        .at(path)?;
    sync_directory(parent(path))
}

/// Root could rename a file over `/dev/null` or `/dev/stdout`, and break the machine.
fn is_special(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|entry| !entry.is_file() && !entry.is_symlink())
        || fs::read_link(path).is_ok_and(|target| target.starts_with("/proc/self/fd"))
}

/// Like [`replace_private`], but fails if `path` exists.
pub fn create_private(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    create_private_for(None, path, contents)
}

pub fn create_private_for(
    owner: Option<&Account>,
    path: &Path,
    contents: &[u8],
) -> Result<(), FileError> {
    let staged = stage(path, contents)?;
    owner.map_or(Ok(()), |owner| owner.receive(staged.as_file())).at(path)?;
    staged.persist_noclobber(path).map_err(|failure| failure.error).at(path)?;
    sync_directory(parent(path))
}

fn stage(path: &Path, contents: &[u8]) -> Result<NamedTempFile, FileError> {
    let mut staged = stage_beside(path)?;
    staged.write_all(contents).at(path)?;
    staged.as_file().sync_all().at(path)?;
    Ok(staged)
}

/// An empty file of mode 0600, which is removed unless it goes to [`replace`].
pub fn stage_beside(path: &Path) -> Result<NamedTempFile, FileError> {
    if is_special(path) {
        return Err(FileError::invalid(path, "it is not a regular file, so it is not replaced"));
    }
    NamedTempFile::new_in(parent(path))
        // The error would name the temporary file, which means nothing to anybody.
        .map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                io::Error::new(error.kind(), "its directory does not exist; create that first")
            }
            kind => kind.into(),
        })
        .at(path)
}

pub fn create_private_directory(path: &Path) -> Result<(), FileError> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).at(path)
}

/// Makes the creation, renaming or removal of a directory's entries durable.
pub fn sync_directory(path: &Path) -> Result<(), FileError> {
    File::open(path).and_then(|directory| directory.sync_all()).at(path)
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The paths in a directory, sorted so that results do not depend on the disk.
pub fn list(directory: &Path) -> Result<Vec<PathBuf>, FileError> {
    let entries = fs::read_dir(directory).at(directory)?;
    let paths: io::Result<Vec<_>> = entries.map(|entry| Ok(entry?.path())).collect();
    let mut paths = paths.at(directory)?;
    paths.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    Ok(paths)
}

/// Changes when any of some files is written, replaced, created or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u64);

impl Stamp {
    pub fn of(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let mut hasher = DefaultHasher::new();
        for path in paths {
            // Unlike the modification time, the change time cannot be set back.
            let state = fs::metadata(&path).ok();
            let state =
                state.map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec()));
            (path.as_ref().as_os_str(), state).hash(&mut hasher);
        }
        Self(hasher.finish())
    }
}

/// Whether an editor or a package manager has left it beside the file that counts.
pub fn is_leftover(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let suffixes = ["~", ".bak", ".old", ".orig", ".rpmnew", ".rpmorig", ".rpmsave"];
    name.starts_with(['.', '#'])
        || name.contains(".dpkg-")
        || suffixes.iter().any(|end| name.ends_with(end))
}

/// Anybody can leave a file or a link under the name of a user's proxy or token in `/tmp`,
/// and the user would then act as that somebody.
pub fn is_planted(path: &Path) -> bool {
    let is_shared = fs::metadata(parent(path)).is_ok_and(|it| it.mode() & 0o002 != 0);
    let is_foreign = |entry: fs::Metadata| entry.uid() != geteuid().as_raw();
    is_shared && fs::symlink_metadata(path).is_ok_and(is_foreign)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replacing_does_not_follow_a_planted_symlink() {
        let directory = tempfile::tempdir().unwrap();
        let (target, link) = (directory.path().join("target"), directory.path().join("link"));
        fs::write(&target, "untouched").unwrap();
        std::os::unix::fs::symlink(&target, &link).unwrap();

        replace_private(&link, b"key").unwrap();

        assert_eq!(fs::read(&target).unwrap(), b"untouched");
        assert_eq!(fs::symlink_metadata(&link).unwrap().mode() & 0o170_777, 0o100_600);
    }

    #[test]
    fn a_pipe_or_a_standard_stream_is_not_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let (pipe, stream) = (directory.path().join("pipe"), directory.path().join("stdout"));
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        std::os::unix::fs::symlink("/proc/self/fd/1", &stream).unwrap();
        for path in [pipe, stream] {
            let error = replace_private(&path, b"key").unwrap_err().to_string();
            assert!(error.contains("not a regular file"), "{error}");
            assert!(!fs::symlink_metadata(path).unwrap().is_file());
        }
    }

    #[test]
    fn creating_keeps_an_existing_file() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("key");
        create_private(&path, b"first").unwrap();
        assert!(create_private(&path, b"second").is_err());
        assert_eq!(read(&path).unwrap().expose(), b"first");
    }

    #[test]
    fn an_endless_file_is_an_error() {
        let error = read(Path::new("/dev/zero")).unwrap_err();
        assert_eq!(error.to_string(), "/dev/zero: the file is larger than 64 MiB");
    }

    #[test]
    fn an_error_escapes_the_name_of_its_file() {
        let error = FileError::invalid(Path::new("a\n\x1b[2J"), "bad");
        assert_eq!(error.to_string(), r"a\x0A\x1B[2J: bad");
    }
}
