//! A stretch of a board's log on disk: one file of records and one of steps.
//!
//! Records are written first, so a step that reads back whole has all its records.

use aot_wire::wire_struct;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use aot_ot::RECORD_BYTES;

use crate::disk::{Disk, DiskFile, numbered_name, unreadable};
use aot_wire::Millis;
use aot_wire::codec::{DecodeError, Reader, Wire};
use aot_wire::crypto::{Hash, hash};
use aot_wire::record::{self, Record};
use aot_wire::statement::{Cursor, Step};

pub(super) const STEPS_SUFFIX: &str = ".steps";
pub(super) const RECORDS_SUFFIX: &str = ".records";
/// The version and the cursor at which the segment starts.
const HEADER_BYTES: u64 = 1 + 48;

wire_struct! {
    pub(super) struct StoredStep {
        pub before: Cursor,
        pub time: Millis,
        pub step: Step,
    }
}

/// Where a step is, without its tags: a board keeps only this in memory.
#[derive(Clone, Copy)]
pub(super) struct Bookmark {
    pub offset: u64,
    pub first: u64,
    pub time: Millis,
}

#[derive(Clone)]
pub(super) struct Files {
    /// The position of the first record.
    first: u64,
    records: Arc<dyn DiskFile>,
    steps: Arc<dyn DiskFile>,
}

pub(super) struct Segment {
    pub start: Cursor,
    pub end: Cursor,
    pub bookmarks: Vec<Bookmark>,
    /// The size of the steps file.
    pub size: u64,
    pub files: Files,
}

impl StoredStep {
    fn checksum(&self) -> Hash {
        hash("stored step", &[&self.to_bytes()])
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (stored, checksum) = <(Self, Hash)>::take(reader).ok()?;
        (stored.checksum() == checksum).then_some(stored)
    }
}

impl Segment {
    pub fn create(disk: &dyn Disk, start: Cursor) -> io::Result<Self> {
        disk.remove(&numbered_name(start.steps, RECORDS_SUFFIX))?;
        disk.replace(&numbered_name(start.steps, STEPS_SUFFIX), &start.encode())?;
        Self::empty(disk, start)
    }

    fn empty(disk: &dyn Disk, start: Cursor) -> io::Result<Self> {
        let open = |suffix| disk.open(&numbered_name(start.steps, suffix));
        let files = Files { first: start.length, records: open(RECORDS_SUFFIX)?, steps: open(STEPS_SUFFIX)? };
        Ok(Self { start, end: start, bookmarks: Vec::new(), size: HEADER_BYTES, files })
    }

    /// Reads a segment back, checking every record, and cuts it off at the first damage. `None` if
    /// not even its header is sound.
    pub fn recover(disk: &dyn Disk, number: u64) -> io::Result<Option<Self>> {
        let name = numbered_name(number, STEPS_SUFFIX);
        let bytes = disk.read(&name)?.unwrap_or_default();
        let Some((header, body)) = bytes.split_at_checked(HEADER_BYTES as usize) else { return Ok(None) };
        let mut segment = match Cursor::decode(header) {
            Ok(start) if start.steps == number && start.length < u64::MAX / 2 => Self::empty(disk, start)?,
            // Never discard what a newer release wrote.
            Err(cause @ DecodeError::Version(2..)) => return Err(unreadable(&name, cause)),
            _ => return Ok(None),
        };
        let on_disk = segment.start.length + segment.files.records.size()? / RECORD_BYTES as u64;
        let mut reader = Reader::new(body);
        while let Some(stored) = StoredStep::read(&mut reader).filter(|stored| stored.before == segment.end) {
            let positions = segment.end.length..segment.end.after(&stored.step).length;
            if positions.end > on_disk
                || record::root(&segment.files.records(positions)?) != stored.step.records_root
            {
                break;
            }
            segment.note(&stored, (bytes.len() - reader.remaining()) as u64);
        }
        segment.files.steps.truncate(segment.size)?;
        segment.files.records.truncate(segment.files.offset(segment.end.length))?;
        Ok(Some(segment))
    }

    /// Takes account of a step that is on disk and ends at `size`.
    pub fn note(&mut self, stored: &StoredStep, size: u64) {
        self.bookmarks.push(Bookmark { offset: self.size, first: self.end.length, time: stored.time });
        self.end = self.end.after(&stored.step);
        self.size = size;
    }

    /// Where the step with this index ends in the steps file.
    pub fn end_of(&self, index: usize) -> u64 {
        self.bookmarks.get(index + 1).map_or(self.size, |next| next.offset)
    }

    pub fn delete(disk: &dyn Disk, number: u64) -> io::Result<()> {
        [RECORDS_SUFFIX, STEPS_SUFFIX]
            .iter()
            .try_for_each(|suffix| disk.remove(&numbered_name(number, suffix)))
    }
}

impl Files {
    fn offset(&self, position: u64) -> u64 {
        (position - self.first) * RECORD_BYTES as u64
    }

    /// Returns the new size of the steps file.
    pub fn write(&self, size: u64, stored: &StoredStep, records: &[Record]) -> io::Result<u64> {
        self.records.append(self.offset(stored.before.length), records.as_flattened())?;
        let bytes = [stored.to_bytes(), stored.checksum().to_vec()].concat();
        self.steps.append(size, &bytes).map(|()| size + bytes.len() as u64)
    }

    pub fn read_record(&self, position: u64, out: &mut Record) -> io::Result<()> {
        self.records.read_at(self.offset(position), out)
    }

    pub fn records(&self, positions: Range<u64>) -> io::Result<Vec<Record>> {
        let mut records = vec![[0; RECORD_BYTES]; (positions.end - positions.start) as usize];
        self.records.read_at(self.offset(positions.start), records.as_flattened_mut()).map(|()| records)
    }

    pub fn steps(&self, offsets: Range<u64>) -> io::Result<Vec<StoredStep>> {
        let mut bytes = vec![0; (offsets.end - offsets.start) as usize];
        self.steps.read_at(offsets.start, &mut bytes)?;
        let mut reader = Reader::new(&bytes);
        let mut steps = Vec::new();
        while reader.remaining() > 0 {
            steps.push(StoredStep::read(&mut reader).ok_or_else(damaged)?);
        }
        Ok(steps)
    }
}

pub(super) fn damaged() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the log is damaged on disk; a restart will cut the damage out",
    )
}
