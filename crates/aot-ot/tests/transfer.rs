use aot_ot::{Blind, Error, PAYLOAD_BYTES, Sender, finish, request};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn sender(seed: u8) -> Sender {
    Sender::from_seed(&[seed; 32], b"test").unwrap()
}

#[test]
fn one_transfer_opens_one_record_and_no_other() {
    let sender = sender(1);
    let seal = |n: u8| sender.record_key(&[n]).unwrap().seal(&[n; PAYLOAD_BYTES], [0; 12]);
    let records: Vec<_> = (0..64).map(seal).collect();

    let blind = Blind::new([7; 64]);
    let answer = sender.answer(&request(&[20], &blind).unwrap(), &Blind::new([8; 64])).unwrap();
    let key = finish(&[20], &blind, &answer, &sender.public_key()).unwrap();
    for (n, record) in records.iter().enumerate() {
        assert_eq!(key.open(record), if n == 20 { Ok([20; PAYLOAD_BYTES]) } else { Err(Error::Seal) });
    }
    // Nor can the one answer be unblinded as if it had been for another label.
    assert_eq!(finish(&[21], &blind, &answer, &sender.public_key()).unwrap_err(), Error::Proof);
}

#[test]
fn an_answer_under_another_key_is_refused() {
    let blind = Blind::new([7; 64]);
    let answer = sender(2).answer(&request(b"a", &blind).unwrap(), &Blind::new([8; 64])).unwrap();
    assert_eq!(finish(b"a", &blind, &answer, &sender(1).public_key()).unwrap_err(), Error::Proof);
}

#[test]
fn a_zero_blind_terminates_and_the_identity_is_refused() {
    assert_ne!(request(b"a", &Blind::new([0; 64])).unwrap(), [0; 32]);
    assert_eq!(sender(1).answer(&[0; 32], &Blind::new([8; 64])), Err(Error::Encoding));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn sender_and_receiver_derive_the_same_key_for_any_label(seed: u8, label: Vec<u8>) {
        let (sender, blind) = (sender(seed), Blind::new([7; 64]));
        let answer = sender.answer(&request(&label, &blind).unwrap(), &Blind::new([8; 64])).unwrap();
        let received = finish(&label, &blind, &answer, &sender.public_key()).unwrap();
        prop_assert_eq!(*received.reveal(), *sender.record_key(&label).unwrap().reveal());
    }

    #[test]
    fn any_flipped_bit_of_an_answer_is_refused(bit in 0usize..96 * 8) {
        let (sender, blind) = (sender(1), Blind::new([7; 64]));
        let mut answer = sender.answer(&request(b"a", &blind).unwrap(), &Blind::new([8; 64])).unwrap();
        answer[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(finish(b"a", &blind, &answer, &sender.public_key()).is_err());
    }

    #[test]
    fn any_flipped_bit_of_a_record_is_refused(bit in prop_oneof![0usize..128, 0usize..2048 * 8]) {
        let key = sender(1).record_key(b"a").unwrap();
        let mut record = key.seal(&[5; PAYLOAD_BYTES], [3; 12]);
        record[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(key.open(&record), Err(Error::Seal));
    }
}
