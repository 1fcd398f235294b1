//! Where a received file lies: under its own name in `files`, or encrypted, as its fragments in the database.

use std::path::PathBuf;

use aot_mailbox::Delivery;
use aot_net::files;
use aot_wire::codec::Wire;
use aot_wire::wire_struct;

use super::read::signed;
use super::{Fault, Row, Store, damaged, explained};
use crate::{Error, ErrorKind};

pub(super) const FOLDER: &str = "files";
/// Messages that are looked at in one go when files move.
const PAGE: usize = 256;

wire_struct! {
    #[derive(Clone, Copy, Default)]
    pub(super) struct Filing {
        pub is_encrypted: bool,
        /// Some earlier files may not be kept that way yet.
        is_moving: bool,
    }
}

impl Store {
    pub(super) fn filing(&self) -> Result<Filing, Fault> {
        Ok(self
            .get("filing")?
            .map_or(Ok(Filing::default()), |bytes| Filing::decode(&bytes))
            .map_err(damaged)?)
    }

    pub fn encrypts_files(&self) -> Result<bool, Error> {
        explained(|| Ok(self.filing()?.is_encrypted))
    }

    /// The files that are here already move too.
    pub fn set_file_encryption(&self, is_encrypted: bool) -> Result<(), Error> {
        explained(|| {
            self.atomically(|| self.put("filing", &Filing { is_encrypted, is_moving: true }.encode()))?;
            self.finish_moving_files()
        })
    }

    pub(super) fn finish_moving_files(&self) -> Result<(), Fault> {
        let (Filing { is_encrypted, is_moving: true }, mut after) = (self.filing()?, 0) else {
            return Ok(());
        };
        let next =
            format!("incoming AND id > ? AND id NOT IN (SELECT message FROM texts) ORDER BY id LIMIT {PAGE}");
        while let rows = self.rows(&next, [after])?
            && let Some(last) = rows.last()
        {
            after = signed(last.id);
            for row in rows.into_iter().filter(|row| row.details.delivery == Delivery::Delivered) {
                if is_encrypted { self.move_in(row) } else { self.move_out(row) }?;
            }
        }
        self.put("filing", &Filing { is_encrypted, is_moving: false }.encode())
    }

    /// The new copy is on disk before the old one goes. A file that the user has moved or resized is theirs.
    fn move_in(&self, mut row: Row) -> Result<(), Fault> {
        if let Some(path) = self.saved_file(&row) {
            let header = row.details.header.clone();
            if !path.metadata().is_ok_and(|file| file.len() == u64::from(header.length)) {
                return Ok(());
            }
            let body = files::read_file_up_to(&path, header.length as usize)?;
            *row.details.is_kept = true;
            self.atomically(|| {
                for number in 0..header.fragments() {
                    let bytes =
                        body.get(header.range(number)).ok_or_else(|| damaged("a file is being changed"))?;
                    self.insert_fragment(&row, number, bytes)?;
                }
                self.update(&row)
            })?;
        }
        self.remove_plain_copy(&row)
    }

    /// Whatever else the user has put in its folder stays.
    fn remove_plain_copy(&self, row: &Row) -> Result<(), Fault> {
        let folder = self.file_folder(row);
        if let Some(path) = row.file_name().filter(|_| folder.exists()).map(|name| folder.join(name)) {
            files::remove(&path.with_added_extension("staged")).and_then(|()| files::remove(&path))?;
            std::fs::remove_dir(folder).ok();
        }
        Ok(())
    }

    fn move_out(&self, mut row: Row) -> Result<(), Fault> {
        if !std::mem::take(&mut *row.details.is_kept) {
            return Ok(());
        }
        self.save_file(&row, &self.assemble(&row)?)?;
        self.atomically(|| self.update(&row))
    }

    /// Each received file has a folder of its own, so no name can clash with another.
    fn file_folder(&self, row: &Row) -> PathBuf {
        self.folder.join(FOLDER).join(data_encoding::HEXLOWER.encode(&row.name[..8]))
    }

    pub fn saved_file(&self, row: &Row) -> Option<PathBuf> {
        let is_saved =
            row.is_incoming && row.details.delivery == Delivery::Delivered && !*row.details.is_kept;
        Some(self.file_folder(row).join(row.file_name().filter(|_| is_saved)?))
    }

    /// If it is kept encrypted, a commit that failed may still have left a plain copy.
    pub(super) fn save_file(&self, row: &Row, body: &[u8]) -> Result<(), Fault> {
        let Some(path) = self.saved_file(row) else { return self.remove_plain_copy(row) };
        files::create_private_dir(&self.file_folder(row))?;
        Ok(files::replace_private(&path, body)?)
    }

    pub(super) fn remove_file_of(&self, row: &Row) -> Result<(), Fault> {
        let has_file = row.is_incoming && row.label.file_name.is_some();
        match Some(self.file_folder(row)).filter(|folder| has_file && folder.exists()) {
            Some(folder) => Ok(std::fs::remove_dir_all(folder)?),
            None => Ok(()),
        }
    }

    pub(super) fn assemble(&self, row: &Row) -> Result<Vec<u8>, Fault> {
        let fragments = (0..row.details.header.fragments()).map(|number| self.stored_fragment(row, number));
        Ok(fragments.collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// A received file, or a sent picture.
    pub fn file(&self, row: &Row) -> Result<Vec<u8>, Error> {
        if *row.details.is_kept {
            return explained(|| self.assemble(row));
        }
        let missing = || format!("message {} is not a file that has been received in full", row.id);
        let path = self.saved_file(row).ok_or_else(|| Error::new(ErrorKind::NotFound, missing()))?;
        std::fs::read(path).map_err(|why| {
            let kind = if why.kind() == std::io::ErrorKind::NotFound {
                ErrorKind::NotFound
            } else {
                ErrorKind::Storage
            };
            let advice = "if it was moved, put it back or ask for it again";
            Error::new(kind, format!("the file cannot be read from the profile: {why}; {advice}"))
        })
    }
}
