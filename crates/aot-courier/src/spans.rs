//! The stretches of a board's log that passed while the client was away.
//!
//! In the paper: section 9.3, messages in each transfer.

use aot_wire::wire_struct;
use std::ops::Range;

use aot_wire::message::Window;

/// A pass fetches at most one record from each stripe. A short span gets more passes, since they are cheap.
const QUICK_PASSES: u64 = 4;
const MIN_QUICK_QUERIES: u64 = 16;
/// With the slow ones. What is left after these must be resent.
const ALL_PASSES: u64 = 64;
/// A further span is merged with the last.
const MAX_SPANS: usize = 8;

wire_struct! {
    #[derive(Clone, Debug, PartialEq, Eq)]
    struct Span {
        first: u64,
        end: u64,
        /// Queries made so far; the next stripe follows from it.
        queries: u64,
    }

    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Spans {
        spans: Vec<Span>,
    }
}

impl Span {
    fn stripes(&self, window: u32) -> u64 {
        (self.end - self.first).div_ceil(window.into()).min(u32::MAX.into())
    }

    fn quick_left(&self, window: u32) -> u64 {
        (QUICK_PASSES * self.stripes(window)).max(MIN_QUICK_QUERIES).saturating_sub(self.queries)
    }

    /// Stripes, unlike slices of time, spread a burst of messages over many windows.
    fn next_stripe(&mut self, window: u32, oldest: u64) -> Option<Window> {
        let stripes = self.stripes(window);
        let start = self.first + self.queries % stripes;
        self.queries += 1;
        let first = start + oldest.saturating_sub(start).next_multiple_of(stripes);
        let len = self.end.saturating_sub(first).div_ceil(stripes).min(window.into()) as u32;
        (len > 0).then_some(Window { first, stride: stripes as u32, len })
    }
}

impl Spans {
    pub fn add(&mut self, mut missed: Range<u64>) {
        let is_full = self.spans.len() >= MAX_SPANS;
        if let Some(last) = self.spans.pop_if(|last| is_full || last.end >= missed.start && last.queries == 0)
        {
            missed.start = missed.start.min(last.first);
        }
        if !missed.is_empty() {
            self.spans.push(Span { first: missed.start, end: missed.end, queries: 0 });
        }
    }

    pub fn expire(&mut self, window: u32, oldest: u64) {
        self.spans.retain(|span| span.end > oldest && span.queries < ALL_PASSES * span.stripes(window));
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// Queries left in the quick passes.
    pub fn quick_left(&self, window: u32) -> u64 {
        self.spans.iter().map(|span| span.quick_left(window)).sum()
    }

    pub fn next_quick(&mut self, window: u32, oldest: u64) -> Option<Window> {
        self.spans.iter_mut().find(|span| span.quick_left(window) > 0)?.next_stripe(window, oldest)
    }

    /// For the slow passes: the span that has had the fewest passes.
    pub fn next_slow(&mut self, window: u32, oldest: u64) -> Option<Window> {
        self.spans
            .iter_mut()
            .min_by_key(|span| span.queries / span.stripes(window))?
            .next_stripe(window, oldest)
    }

    /// Asks again for a stripe whose query failed.
    pub fn repeat(&mut self, stripe: Window) {
        let last = stripe.position(stripe.len.saturating_sub(1));
        if let Some(span) = self.spans.iter_mut().find(|span| span.first <= stripe.first && last < span.end) {
            span.queries = span.queries.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_passes_cover_each_unexpired_position_equally_often() {
        for (missed, oldest, passes) in
            [(100..1101, 0, 4), (100..1101, 333, 4), (0..64, 0, 16), (7..8, 0, 16)]
        {
            let mut spans = Spans::default();
            spans.add(missed.clone());
            let stripes: Vec<Window> = std::iter::from_fn(|| spans.next_quick(64, oldest)).collect();
            assert!(stripes.iter().all(|stripe| stripe.len <= 64));
            for position in 0..1200 {
                let covered = stripes.iter().filter(|stripe| stripe.index_of(position).is_some()).count();
                assert_eq!(
                    covered,
                    if missed.contains(&position) && position >= oldest { passes } else { 0 }
                );
            }
        }
    }
}
