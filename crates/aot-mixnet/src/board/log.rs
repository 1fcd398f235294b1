//! A board's log: segments that one thread appends to and any thread reads.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::segment::{self, Files, RECORDS_SUFFIX, STEPS_SUFFIX, Segment, StoredStep};
use crate::disk::Disk;
use aot_wire::Millis;
use aot_wire::message::{FEED_PAGE_BYTES, FeedStart};
use aot_wire::params::Params;
use aot_wire::record::{self, Record};
use aot_wire::statement::{Cursor, Step};

/// Records are deleted a segment at a time, so they outlast the retention by up to this part of it.
const SEGMENTS_PER_RETENTION: u64 = 32;
/// 512 MiB.
const MAX_SEGMENT_RECORDS: u64 = 1 << 18;

pub(super) struct Log {
    disk: Arc<dyn Disk>,
    /// Never empty, and each starts where the one before it ends.
    segments: RwLock<VecDeque<Segment>>,
}

/// The records that a log held at one moment, readable without a lock.
pub(super) struct Snapshot {
    segments: Vec<(u64, Files)>,
    pub held: Range<u64>,
}

impl Log {
    /// Keeps the newest unbroken run of sound steps, and deletes the rest.
    pub fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let mut segments = VecDeque::<Segment>::new();
        for number in disk.numbered(STEPS_SUFFIX)? {
            let Some(segment) = Segment::recover(&*disk, number)? else { continue };
            if segments.back().is_some_and(|last| last.end != segment.start) {
                segments.clear();
            }
            segments.push_back(segment);
        }
        for number in [disk.numbered(STEPS_SUFFIX)?, disk.numbered(RECORDS_SUFFIX)?].concat() {
            if segments.iter().all(|segment| segment.start.steps != number) {
                Segment::delete(&*disk, number)?;
            }
        }
        if segments.is_empty() {
            segments.push_back(Segment::create(&*disk, Cursor::default())?);
        }
        Ok(Self { disk, segments: RwLock::new(segments) })
    }

    fn read(&self) -> RwLockReadGuard<'_, VecDeque<Segment>> {
        self.segments.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, VecDeque<Segment>> {
        self.segments.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn last<T>(&self, look: impl FnOnce(&Segment) -> T) -> T {
        look(self.read().back().expect("a log always has a segment"))
    }

    pub fn tip(&self) -> Cursor {
        self.last(|segment| segment.end)
    }

    pub fn oldest(&self) -> u64 {
        self.read()[0].start.length
    }

    pub fn append(
        &self,
        now: Millis,
        params: &Params,
        step: Step,
        records: &[Record],
    ) -> io::Result<StoredStep> {
        self.roll(now, params)?;
        let (files, size, before) = self.last(|segment| (segment.files.clone(), segment.size, segment.end));
        let stored = StoredStep { before, time: now, step };
        let size = files.write(size, &stored, records)?;
        self.write().back_mut().expect("a log always has a segment").note(&stored, size);
        Ok(stored)
    }

    /// Starts a new segment if the last is old or large enough.
    fn roll(&self, now: Millis, params: &Params) -> io::Result<()> {
        let is_done = self.last(|segment| {
            let span = params.retention_ms() / SEGMENTS_PER_RETENTION;
            segment.bookmarks.first().is_some_and(|first| now >= first.time + span)
                || segment.end.length - segment.start.length >= MAX_SEGMENT_RECORDS
        });
        if is_done {
            let segment = Segment::create(&*self.disk, self.tip())?;
            self.write().push_back(segment);
        }
        Ok(())
    }

    pub fn expire(&self, now: Millis, params: &Params) -> io::Result<()> {
        loop {
            let (number, newest, is_only) = {
                let segments = self.read();
                (
                    segments[0].start.steps,
                    segments[0].bookmarks.last().map(|last| last.time),
                    segments.len() == 1,
                )
            };
            if newest.is_none_or(|time| now < time + params.retention_ms()) {
                return Ok(());
            }
            if is_only {
                // The empty successor remembers where the chain stands.
                let successor = Segment::create(&*self.disk, self.tip())?;
                self.write().push_back(successor);
            }
            self.write().pop_front();
            Segment::delete(&*self.disk, number)?;
        }
    }

    /// Steps from `start`, or from the oldest held if that is later, and the cursor before them.
    pub fn page(&self, start: FeedStart, now: Millis) -> io::Result<(Cursor, Vec<StoredStep>)> {
        let (files, offsets) = {
            let segments = self.read();
            let first_in = |segment: &Segment| match start {
                FeedStart::After { steps } => {
                    steps.saturating_sub(segment.start.steps).min(u32::MAX.into()) as usize
                }
                FeedStart::Ago { seconds } => {
                    let since = now.saturating_sub(Millis::from(seconds) * 1000);
                    segment.bookmarks.partition_point(|bookmark| bookmark.time < since)
                }
            };
            let mut found = segments.iter().map(|segment| (segment, first_in(segment)));
            let Some((segment, first)) = found.find(|(segment, first)| *first < segment.bookmarks.len())
            else {
                return Ok((segments[segments.len() - 1].end, Vec::new()));
            };
            let from = segment.bookmarks[first].offset;
            let end =
                segment.bookmarks.partition_point(|bookmark| bookmark.offset < from + FEED_PAGE_BYTES as u64);
            (segment.files.clone(), from..segment.end_of(end - 1))
        };
        let steps = files.steps(offsets)?;
        Ok((steps.first().ok_or_else(segment::damaged)?.before, steps))
    }

    /// The step that holds `position`, with all its records.
    pub fn step_at(&self, position: u64) -> io::Result<Option<(StoredStep, Vec<Record>)>> {
        let (files, offsets) = {
            let segments = self.read();
            let holds = |segment: &&Segment| (segment.start.length..segment.end.length).contains(&position);
            let Some(segment) = segments.iter().find(holds) else { return Ok(None) };
            let index = segment.bookmarks.partition_point(|bookmark| bookmark.first <= position) - 1;
            (segment.files.clone(), segment.bookmarks[index].offset..segment.end_of(index))
        };
        let stored = files.steps(offsets)?.pop().ok_or_else(segment::damaged)?;
        let records = files.records(stored.before.length..stored.before.after(&stored.step).length)?;
        if record::root(&records) == stored.step.records_root {
            Ok(Some((stored, records)))
        } else {
            Err(segment::damaged())
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let segments = self.read();
        Snapshot {
            segments: segments.iter().map(|segment| (segment.start.length, segment.files.clone())).collect(),
            held: segments[0].start.length..segments[segments.len() - 1].end.length,
        }
    }
}

impl aot_pir::RecordSource for Snapshot {
    /// A record that has expired reads as zeros, so a window at the edge of the retention still works.
    fn read(&self, position: u64, record: &mut Record) -> io::Result<()> {
        match self.segments.partition_point(|(first, _)| *first <= position).checked_sub(1) {
            Some(index) => self.segments[index].1.read_record(position, record),
            None => {
                record.fill(0);
                Ok(())
            }
        }
    }
}
