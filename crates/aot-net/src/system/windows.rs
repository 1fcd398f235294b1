//! Private files and positioned access, on Windows.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::os::windows::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The owner, the system and the administrators, by the names that they have in every language.
const ALLOWED: [&str; 3] = ["*S-1-3-4", "*S-1-5-18", "*S-1-5-32-544"];
const CREATE_NO_WINDOW: u32 = 0x0800_0000;

/// A file inherits the access list of its folder.
pub(crate) fn options(_is_private: bool) -> OpenOptions {
    OpenOptions::new()
}

/// It may lie in any folder. Nobody else can open it before it has its own access list.
pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().write(true).create_new(true).share_mode(0).open(path)?;
    match restrict(path, "F") {
        Ok(()) => Ok(file),
        Err(error) => {
            drop(file);
            fs::remove_file(path).and(Err(error))
        }
    }
}

pub(crate) fn create_private_dirs(path: &Path) -> io::Result<()> {
    if path.is_dir() { Ok(()) } else { fs::create_dir_all(path).and_then(|()| restrict_dir(path)) }
}

pub fn restrict_dir(path: &Path) -> io::Result<()> {
    restrict(path, "(OI)(CI)F")
}

/// The system's own tool sets the list, since the calls for it would need `unsafe`.
fn restrict(path: &Path, rights: &str) -> io::Result<()> {
    let root = PathBuf::from(std::env::var_os("SystemRoot").unwrap_or_else(|| r"C:\Windows".into()));
    let mut icacls = Command::new(root.join(r"System32\icacls.exe"));
    icacls.arg(full_path(path)?).args(["/inheritance:r", "/grant:r"]);
    icacls.args(ALLOWED.map(|account| format!("{account}:{rights}"))).creation_flags(CREATE_NO_WINDOW);
    if icacls.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status()?.success() {
        Ok(())
    } else {
        Err(io::Error::other("it cannot be made private; choose a place of your own on an NTFS disk"))
    }
}

/// NTFS journals names, and offers no way to flush a folder.
pub(crate) fn sync_dir(_: &Path) -> io::Result<()> {
    Ok(())
}

/// Not the canonical path, whose `\\?\` many programs refuse.
pub fn full_path(path: &Path) -> io::Result<PathBuf> {
    std::path::absolute(path)
}

pub fn read_at(file: &File, offset: u64, out: &mut [u8]) -> io::Result<()> {
    whole(out.len(), |done| file.seek_read(&mut out[done..], offset + done as u64))
}

pub fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    whole(bytes.len(), |done| file.seek_write(&bytes[done..], offset + done as u64))
}

fn whole(length: usize, mut step: impl FnMut(usize) -> io::Result<usize>) -> io::Result<()> {
    let mut done = 0;
    while done < length {
        match step(done)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => done += count,
        }
    }
    Ok(())
}
