use aot_mailbox::Change;

use super::tests::*;
use super::*;
use crate::label::{Kind, Label, Marks};
use crate::timer::Timer;
use crate::{Client, Query};

const MINUTE: Timer = Timer { version: 1, seconds: 60 };

fn marked(kind: Kind, timer: Timer) -> Option<String> {
    Label { marks: Marks { kind, timer: Some(timer), original: None }, file_name: Some("f".into()) }
        .to_file_name()
}

fn sealed_values(store: &Store) -> Vec<Vec<u8>> {
    let all =
        "SELECT text FROM texts UNION ALL SELECT bytes FROM fragments UNION ALL SELECT details FROM messages";
    store.db.prepare(all).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

#[tokio::test]
async fn what_expired_while_the_profile_was_closed_is_gone_with_its_bytes_when_it_opens() {
    let (_folder, mut store) = new_store(None);
    let long_ago = clock::wall() - 61_000;
    for (number, kind, is_encrypted) in [(1, Kind::Text, true), (2, Kind::File, true), (3, Kind::File, false)]
    {
        store.put("filing", &(is_encrypted, false).encode()).ok().unwrap();
        store
            .commit(
                arrival(number, marked(kind, MINUTE).as_deref(), b"the secret", false),
                None,
                &[],
                long_ago,
            )
            .unwrap();
    }
    let doomed = [sealed_values(&store), vec![b"the secret".into()]].concat();
    assert!(doomed.len() == 6 && doomed.iter().all(|bytes| occurs(&store, bytes)), "the control");
    store
        .commit(arrival(4, marked(Kind::Text, MINUTE).as_deref(), b"fresh", false), None, &[], clock::wall())
        .unwrap();

    let path = store.folder.clone();
    drop(store);
    let client = Client::open(&path, None).await.unwrap();
    client.status().await.unwrap();
    client.close().await;
    let store = Store::open(&path, None).unwrap();
    assert_eq!(store.messages(None, &Query::default()).unwrap().len(), 1);
    assert!(!doomed.iter().any(|bytes| occurs(&store, bytes)));
}

#[test]
fn our_own_message_stays_until_we_know_what_became_of_it() {
    let (_folder, mut store) = new_store(None);
    let mut expiry = |id, outcome: Change| {
        let header = Header { id, previous: 0, sent_at: 1, length: 1, file_name: marked(Kind::Text, MINUTE) };
        let queued = Change::Queued { contact: BOB, header, body: vec![1], known_as: None };
        store.commit(vec![queued, outcome], None, &[], 1000).unwrap().timed.first().map(|(_, at)| *at)
    };
    let becomes = |message, state| Change::Delivery { contact: BOB, message, state, acked: 1 };
    assert_eq!(expiry(1, becomes(1, Delivery::Posted)), None);
    assert_eq!(expiry(2, becomes(2, Delivery::Delivered)), Some(61_000));
    assert_eq!(expiry(3, becomes(3, Delivery::Failed)), Some(61_000 + 7 * DAY_MS));
    assert_eq!(expiry(4, Change::StoredBy { contact: BOB, message: 4, members: 1 }), Some(61_000));
}

#[test]
fn a_timer_covers_messages_that_crossed_it_but_no_notice_and_no_channel() {
    let (_folder, mut store) = new_store(None);
    let mut post = arrival(1, marked(Kind::Text, MINUTE).as_deref(), b"x", false);
    if let Change::Begun { author, .. } = &mut post[0] {
        *author = Some(Author { id: 0, name: String::new() });
    }
    assert!(!store.commit(post, None, &[], 0).unwrap().has_new_timer);
    assert!(
        store
            .commit(arrival(2, marked(Kind::Timer, MINUTE).as_deref(), b"x", false), None, &[], 0)
            .unwrap()
            .has_new_timer
    );
    store.commit(arrival(3, None, b"x", false), None, &[], 0).unwrap();
    assert_eq!(
        all(&store).iter().map(|row| *row.details.expires_at).collect::<Vec<_>>(),
        [None, None, Some(60_000)]
    );
}
