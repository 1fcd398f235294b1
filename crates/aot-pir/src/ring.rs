//! The newest records in NTT form, packed to 50 bits a value because the scan is bound by memory.
//!
//! Position p lives in slot p mod capacity. Slots are grouped in segments, each under its own lock. Nobody
//! holds two locks, or one for longer than it takes to write a record or to scan two tiles.

use std::sync::{PoisonError, RwLock};

use crate::kernel::{PACKED_PADDING, PackedRun};
use crate::pages::Pages;
use crate::params::MODULUS_BITS;
use crate::poly::Poly;
use crate::window::Window;
use crate::wire::{self, POLY_BYTES};

const SEGMENT_SLOTS: usize = ((8 << 20) - PACKED_PADDING) / POLY_BYTES;

pub struct Ring {
    capacity: usize,
    /// A segment is allocated when it is first written.
    segments: Box<[RwLock<Option<Segment>>]>,
}

struct Segment {
    positions: Box<[Option<u64>]>,
    records: Pages,
}

impl Ring {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            segments: (0..capacity.div_ceil(SEGMENT_SLOTS)).map(|_| RwLock::new(None)).collect(),
        }
    }

    pub fn memory_bytes(capacity: usize) -> usize {
        let full = (capacity / SEGMENT_SLOTS).saturating_mul(Segment::memory_bytes(SEGMENT_SLOTS));
        full.saturating_add(Segment::memory_bytes(capacity % SEGMENT_SLOTS))
    }

    pub fn insert(&self, position: u64, record: &Poly) {
        let Some((number, slot)) = self.locate(position) else { return };
        let slots = SEGMENT_SLOTS.min(self.capacity - number * SEGMENT_SLOTS);
        // Nothing between here and the end can leave a slot half written, so poison means nothing.
        let mut guard = self.segments[number].write().unwrap_or_else(PoisonError::into_inner);
        let segment = guard.get_or_insert_with(|| Segment::new(slots));
        wire::pack::<MODULUS_BITS>(record, &mut segment.records[slot * POLY_BYTES..][..POLY_BYTES]);
        segment.positions[slot] = Some(position);
    }

    pub fn holds(&self, position: u64) -> bool {
        self.with_run(Window { first: position, stride: 1, len: 1 }, |_| ()).is_some()
    }

    /// Lends as many leading records of `wanted` as one segment holds, unless that is none.
    pub fn with_run<T>(&self, wanted: Window, visit: impl FnOnce(PackedRun<'_>) -> T) -> Option<T> {
        let (number, slot) = self.locate(wanted.first)?;
        let guard = self.segments[number].read().unwrap_or_else(PoisonError::into_inner);
        let segment = guard.as_ref()?;
        // Any longer stride leaves the segment after one record just the same.
        let stride = wanted.stride.min(SEGMENT_SLOTS as u64) as usize;
        let held = segment.positions[slot..].iter().step_by(stride);
        let len = (0..wanted.len)
            .zip(held)
            .take_while(|&(index, &held)| held == Some(wanted.position(index)))
            .count();
        let bytes = &segment.records[slot * POLY_BYTES..];
        (len > 0).then(|| visit(PackedRun { bytes, step: stride * POLY_BYTES, len }))
    }

    /// The segment and the slot within it. A ring of no capacity has neither.
    fn locate(&self, position: u64) -> Option<(usize, usize)> {
        let slot = position.checked_rem(self.capacity as u64)? as usize;
        Some((slot / SEGMENT_SLOTS, slot % SEGMENT_SLOTS))
    }
}

impl Segment {
    fn new(slots: usize) -> Self {
        Self { positions: vec![None; slots].into(), records: Pages::new(slots * POLY_BYTES + PACKED_PADDING) }
    }

    fn memory_bytes(slots: usize) -> usize {
        let bookkeeping = size_of::<RwLock<Option<Self>>>() + slots * size_of::<Option<u64>>();
        if slots == 0 { 0 } else { bookkeeping + Pages::resident_bytes(slots * POLY_BYTES + PACKED_PADDING) }
    }
}
