//! Files that only their owner can read, written so that a crash leaves the old or the new one.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use aot_wire::directory::{MAX_DIRECTORY_BYTES, SignedDirectory};
use aot_wire::text;

const PRIVATE: u32 = 0o600;
const PUBLIC: u32 = 0o644;

/// Puts the path in front of an error's message.
pub fn about(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub fn invalid(path: &Path, cause: impl ToString) -> io::Error {
    about(path, io::Error::new(io::ErrorKind::InvalidData, cause.to_string()))
}

/// With the folders above it. Their names are durable, or a crash could take a new key file along.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    let new: Vec<&Path> =
        path.ancestors().take_while(|folder| !folder.as_os_str().is_empty() && !folder.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| about(path, error))?;
    new.into_iter().try_for_each(sync_parent)
}

/// Fails unless `path` is absent or an empty folder.
pub fn ensure_unused(path: &Path) -> io::Result<()> {
    match fs::read_dir(path).map(|mut entries| entries.next().is_none()) {
        Ok(true) => Ok(()),
        // Once `missing` is made, `missing/../full` names a folder that was never looked at.
        Err(error) if error.kind() == io::ErrorKind::NotFound && !climbs_out_of_nothing(path) => Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotADirectory => Err(about(path, error)),
        _ => Err(exists(path)),
    }
}

fn climbs_out_of_nothing(path: &Path) -> bool {
    path.ancestors().any(|part| part.ends_with("..") && !part.exists())
}

fn exists(path: &Path) -> io::Error {
    let message = format!(
        "{} exists already and is never overwritten; choose another place, or remove it first",
        path.display()
    );
    io::Error::new(io::ErrorKind::AlreadyExists, message)
}

/// For reading and writing; created if need be.
pub fn open_private(path: &Path) -> io::Result<File> {
    let file =
        OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(PRIVATE).open(path);
    file.map_err(|error| about(path, error))
}

pub fn create_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    create(path, bytes, PRIVATE).and_then(|()| sync_parent(path))
}

pub fn create_public(path: &Path, bytes: &[u8]) -> io::Result<()> {
    create(path, bytes, PUBLIC).and_then(|()| sync_parent(path))
}

fn create(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let mut file = file.map_err(|error| {
        if error.kind() == io::ErrorKind::AlreadyExists { exists(path) } else { about(path, error) }
    })?;
    file.write_all(bytes).and_then(|()| file.sync_all()).map_err(|error| {
        // Half a file would block the next attempt.
        fs::remove_file(path).ok();
        about(path, error)
    })
}

pub fn replace_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace(path, bytes, PRIVATE)
}

pub fn replace_public(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace(path, bytes, PUBLIC)
}

fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let staged = path.with_added_extension("staged");
    remove(&staged)?;
    create(&staged, bytes, mode)?;
    fs::rename(&staged, path).map_err(|error| about(path, error))?;
    sync_parent(path)
}

/// Makes a file's name durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    match File::open(parent).and_then(|folder| folder.sync_all()) {
        // A folder that may be written but not listed cannot be synced.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        other => other.map_err(|error| about(parent, error)),
    }
}

/// A file that does not exist is no error.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(about(path, error)),
        _ => Ok(()),
    }
}

/// Reads at most one byte more than `limit`, so that the caller can tell that there was more.
pub fn read_up_to(source: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limit as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
}

pub fn read_file_up_to(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    File::open(path).and_then(|file| read_up_to(file, limit)).map_err(|error| about(path, error))
}

/// Reads text of at most `limit` bytes, in whichever Unicode form an editor saved it.
pub fn read_text(path: &Path, limit: usize) -> io::Result<String> {
    let bytes = zeroize::Zeroizing::new(read_file_up_to(path, 4 * limit)?);
    let text = Some(&bytes).filter(|bytes| bytes.len() <= 4 * limit).map(|bytes| text::decode(bytes));
    match text.transpose().map_err(|cause| invalid(path, cause))? {
        Some(text) if text.len() <= limit => Ok(text),
        _ => Err(invalid(
            path,
            format!("it is larger than the {limit} bytes that such a file can take; is it the right one?"),
        )),
    }
}

/// Not yet verified.
pub fn read_directory_draft(path: &Path) -> io::Result<SignedDirectory> {
    let text = read_text(path, MAX_DIRECTORY_BYTES)?;
    SignedDirectory::from_json(&text)
        .map_err(|cause| invalid(path, format!("not a usable directory: {cause}")))
}

/// Verified but for its expiry.
pub fn read_directory(path: &Path) -> io::Result<SignedDirectory> {
    let directory = read_directory_draft(path)?;
    directory.verify().map_err(|cause| invalid(path, format!("not a usable directory: {cause}")))?;
    Ok(directory)
}
