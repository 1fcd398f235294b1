//! Zeroed memory straight from the operating system.
//!
//! Unlike the heap's, it costs nothing until touched, is returned when dropped, and can sit on huge pages,
//! which spare the scan a page walk every 4 KiB and each answer thousands of page faults.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut, Range};

use memmap2::MmapMut;

const HUGE_PAGE: usize = 2 << 20;

/// Smaller requests are not worth clearing a huge page for.
const HUGE_PAGE_THRESHOLD: usize = HUGE_PAGE / 8;

/// Page-aligned bytes.
pub struct Pages {
    mapping: MmapMut,
    used: Range<usize>,
}

impl Pages {
    /// Aborts if the system has no memory left, as the heap does.
    pub fn new(len: usize) -> Self {
        let huge = len >= HUGE_PAGE_THRESHOLD;
        let slack = if huge { HUGE_PAGE } else { 0 };
        let Ok(mapping) = MmapMut::map_anon(Self::resident_bytes(len) + slack) else {
            handle_alloc_error(Layout::array::<u8>(len).expect("callers ask for a few MiB"))
        };
        let start = if huge { mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE } else { 0 };
        #[cfg(target_os = "linux")]
        if huge {
            // Only a hint: ordinary pages work too.
            let _ = mapping.advise_range(memmap2::Advice::HugePage, start, Self::resident_bytes(len));
        }
        Self { mapping, used: start..start + len }
    }

    /// The memory that `len` bytes occupy once all are touched.
    pub fn resident_bytes(len: usize) -> usize {
        len.next_multiple_of(if len >= HUGE_PAGE_THRESHOLD { HUGE_PAGE } else { 4096 })
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.mapping[self.used.clone()]
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.mapping[self.used.clone()]
    }
}
