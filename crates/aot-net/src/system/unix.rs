//! Private files and positioned access, on Linux, macOS and their kin.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub(crate) fn options(is_private: bool) -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(if is_private { 0o600 } else { 0o644 });
    options
}

pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    options(true).write(true).create_new(true).open(path)
}

pub(crate) fn create_private_dirs(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

pub fn restrict_dir(path: &Path) -> io::Result<()> {
    fs::set_permissions(path, PermissionsExt::from_mode(0o700))
}

pub(crate) fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// A path that holds wherever the process goes, and that users can be shown.
pub fn full_path(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize()
}

pub fn read_at(file: &File, offset: u64, out: &mut [u8]) -> io::Result<()> {
    file.read_exact_at(out, offset)
}

pub fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}
