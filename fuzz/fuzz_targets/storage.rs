//! A mix and a board starting on a damaged data folder. Pieces are names and contents in turn.
#![no_main]

use std::sync::Arc;

use aot_fuzz::{node, pieces};
use aot_lab::sim::{HOUR, MemoryDisk, START};
use aot_mixnet::disk::Disk;
use aot_wire::codec::Wire;
use aot_wire::message::{FeedPage, FeedStart, Route};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (disk, parts) = (Arc::new(MemoryDisk::default()), pieces(input).collect::<Vec<_>>());
    for [name, content] in parts.as_chunks::<2>().0 {
        disk.replace(&String::from_utf8_lossy(name), content).unwrap();
    }
    for level in [1, 2] {
        let Ok(mut node) = node(level, disk.clone()) else { continue };
        for now in [START, START + 2 * HOUR] {
            node.tick(now);
            // What a board serves after recovery must chain up to its head.
            if let Ok(page) = node.handle(now, None, Route::Feed, &FeedStart::After { steps: 0 }.encode()) {
                let page = FeedPage::decode(&page).unwrap();
                assert_eq!(
                    page.steps.iter().fold(page.start, |cursor, step| cursor.after(step)),
                    page.head.unverified().cursor()
                );
            }
        }
    }
});
