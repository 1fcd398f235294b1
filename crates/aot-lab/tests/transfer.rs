//! A client's transfers from a real board's log, with real cryptography.

mod common;

use std::cell::RefCell;
use std::sync::Arc;

use aot_lab::sim::{SECOND, World, stream};
use aot_wire::codec::Wire;
use aot_wire::crypto::Real;
use aot_wire::envelope::{Tag, Tagged};
use aot_wire::message::{FeedPage, FeedStart, Fetch, Fetched, RecordHalf, Refused, Route, Window};
use aot_wire::params::Params;
use aot_wire::tray::{Event, Hatch, Retrieval, Transfers, Tray, Want};
use common::*;
use proptest::prelude::*;

/// The board keeps 128 of its 512 records ready, so windows lie in memory, on disk, or across both.
const PARAMS: Params =
    Params { batch_size: 1024, mixing_depth: 1, window: 64, catch_up_window: 512, ..Params::DEMO };
const RECORDS: u64 = 512;

struct Bench {
    world: World,
    tags: Vec<Tag>,
    tray: Tray,
    hatch: Hatch,
}

impl Bench {
    fn new() -> Self {
        let mut world = World::new(real(1, PARAMS));
        Stranger::new().post(&mut world, "entry-1", "mix-1");
        world.run_for(2 * SECOND);
        let page: FeedPage = ask(&mut world, "board-1", Route::Feed, &FeedStart::After { steps: 0 }).unwrap();
        let tray = Tray::default();
        Self {
            world,
            tags: page.steps.into_iter().flat_map(|step| step.tags).collect(),
            hatch: Hatch::new(tray.clone(), Arc::new(Real), Box::new(stream(1, "client", 0))),
            tray,
        }
    }

    fn client(&mut self, retrieval: Retrieval) -> Transfers {
        let mut transfers = Transfers::new(self.world.id("board-1"), retrieval);
        if let Some(key) = transfers.next_key(&mut self.hatch) {
            transfers.key_uploaded(ask::<()>(&mut self.world, "board-1", Route::PirKey, &key).is_ok());
        }
        transfers
    }

    fn fetch(
        &mut self,
        client: &mut Transfers,
        window: Window,
        index: u32,
        spoil: impl FnOnce(&mut Fetched),
    ) -> Option<Tagged> {
        let position = window.position(index);
        self.tray.lock().wants = vec![Want {
            board: self.world.id("board-1"),
            position,
            tag: self.tags[position as usize],
            seen_at: 0,
        }];
        client.forget_log();
        let (request, pending) = client.request(&mut self.hatch, window, false, None).unwrap();
        let mut answer = ask(&mut self.world, "board-1", Route::Fetch, &request).unwrap();
        spoil(&mut answer);
        let board = &self.world.hosts[self.world.host("board-1")].descriptor;
        let parcel = client.finish(&self.hatch, board, pending, false, Ok(answer.encode()));
        let Some(Event::Transferred { mail, .. }) = self.tray.open(&parcel) else { panic!() };
        mail.clone().map(|(_, tagged)| tagged)
    }
}

#[test]
fn pir_and_direct_return_the_same_record_for_any_window_stride_and_edge() {
    let mut bench = Bench::new();
    let clients = [bench.client(Retrieval::Pir), bench.client(Retrieval::Direct)];
    let state = RefCell::new((bench, clients));
    let config = ProptestConfig {
        cases: 100,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    proptest!(config, |(stride in prop_oneof![Just(1u32), 2u32..40], len: u32, first: u64, index: u32, edges: (u8, u8))| {
        let len = 1 + len % (RECORDS as u32 / stride);
        let room = RECORDS - u64::from((len - 1) * stride);
        let window = Window { first: [0, room - 1, first % room][usize::from(edges.0 % 3)], stride, len };
        let index = [0, len - 1, index % len][usize::from(edges.1 % 3)];
        let (bench, clients) = &mut *state.borrow_mut();
        let [pir, direct] = clients.each_mut().map(|client| bench.fetch(client, window, index, |_| {}));
        prop_assert!(pir.is_some());
        prop_assert_eq!(pir, direct);
    });
}

#[test]
fn after_one_bad_answer_all_further_ones_under_that_key_are_ignored() {
    let (mut bench, window) = (Bench::new(), Window::over(0..64));
    let spoilers: [fn(&mut Fetched); 3] = [
        |answer| answer.key_half[40] ^= 1,
        |answer| answer.record_half[..2000].fill(7),
        |answer| answer.record_half.truncate(9),
    ];
    for spoil in spoilers {
        let mut client = bench.client(Retrieval::Pir);
        assert!(bench.fetch(&mut client, window, 1, |_| {}).is_some());
        assert_eq!(bench.fetch(&mut client, window, 2, spoil), None);
        assert_eq!(bench.fetch(&mut client, window, 3, |_| {}), None);
        // Nor does it ask for a new key any sooner.
        assert!(client.is_ready() && client.next_key(&mut bench.hatch).is_none());
    }
}

#[test]
fn a_window_beyond_the_log_or_the_limit_is_refused() {
    let mut bench = Bench::new();
    for (first, stride, len) in [(500, 1, 13), (0, 0, 5), (u64::MAX, u32::MAX, 2), (0, 1, u32::MAX)] {
        let request = Fetch {
            window: Window { first, stride, len },
            key_half: [0; 32],
            record_half: RecordHalf::Direct,
        };
        assert_eq!(
            ask::<Fetched>(&mut bench.world, "board-1", Route::Fetch, &request).unwrap_err().kind,
            Refused::Invalid
        );
    }
}
