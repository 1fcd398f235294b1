//! Our VOPRF, X-Wing and HPKE code paths against the vectors that their specifications publish.
//!
//! The vectors are not in this repository, so these tests are ignored unless asked for; docs/architecture.md
//! says where to get them. `AOT_VECTORS` names their folder.

use aot_ot::{Blind, Sender};
use aot_wire::crypto::Secret;
use aot_wire::crypto::kem::{Coins, KemSecret, KemSeed};
use data_encoding::HEXLOWER;
use serde_json::Value;

fn load(name: &str) -> Vec<Value> {
    let folder = std::env::var("AOT_VECTORS").expect("set AOT_VECTORS to the folder with the test vectors");
    serde_json::from_slice(&std::fs::read(std::path::Path::new(&folder).join(name)).unwrap()).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    HEXLOWER.decode(value.as_str().unwrap().as_bytes()).unwrap()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    bytes(value).try_into().unwrap()
}

/// A scalar as the 64 bytes that reduce to it.
fn scalar(value: &Value) -> Blind {
    Blind::new([bytes(value), vec![0; 32]].concat().try_into().unwrap())
}

#[test]
#[ignore = "needs the published vectors in AOT_VECTORS"]
fn voprf_reproduces_rfc_9497() {
    let suite =
        load("rfc9497-ristretto255-sha512.json").into_iter().find(|suite| suite["mode"] == 1).unwrap();
    let sender = Sender::from_seed(&array(&suite["seed"]), &bytes(&suite["keyInfo"])).unwrap();
    assert_eq!(sender.public_key(), array(&suite["pkSm"]));

    let (batched, single): (Vec<_>, Vec<_>) =
        suite["vectors"].as_array().unwrap().iter().partition(|vector| vector["Batch"] != 1);
    assert_eq!((single.len(), batched.len()), (2, 1));
    for vector in single {
        let (input, blind) = (bytes(&vector["Input"]), scalar(&vector["Blind"]));
        let request = aot_ot::request(&input, &blind).unwrap();
        assert_eq!(request, array(&vector["BlindedElement"]));
        let answer = sender.answer(&request, &scalar(&vector["Proof"]["r"])).unwrap();
        assert_eq!(
            answer[..],
            [bytes(&vector["EvaluationElement"]), bytes(&vector["Proof"]["proof"])].concat()
        );
        let key = aot_ot::finish(&input, &blind, &answer, &sender.public_key()).unwrap();
        assert_eq!(*key.reveal(), array(&vector["Output"]));
        assert_eq!(*sender.record_key(&input).unwrap().reveal(), array(&vector["Output"]));
    }
    let parts = |field: &str| {
        batched[0][field].as_str().unwrap().split(',').map(|part| bytes(&part.into())).collect::<Vec<_>>()
    };
    let elements =
        |field| parts(field).into_iter().map(|part| part.try_into().unwrap()).collect::<Vec<[u8; 32]>>();
    let (requests, mut answers) = (elements("BlindedElement"), elements("EvaluationElement"));
    let check = |answers: &[_]| {
        aot_ot::check_batch(&sender.public_key(), &requests, answers, &array(&batched[0]["Proof"]["proof"]))
    };
    assert_eq!(check(&answers), Ok(()));
    answers.reverse();
    assert!(check(&answers).is_err());
    for (input, output) in parts("Input").iter().zip(parts("Output")) {
        assert_eq!(sender.record_key(input).unwrap().reveal()[..], output);
    }
}

#[test]
#[ignore = "needs the published vectors in AOT_VECTORS"]
fn x_wing_reproduces_its_draft() {
    let vectors = load("xwing.json");
    assert_eq!(vectors.len(), 3);
    for vector in vectors {
        let secret = KemSecret::new(&KemSeed::new(array(&vector["seed"])));
        assert_eq!(*secret.public().0, array(&vector["pk"]));
        let (ciphertext, shared) = secret.public().encapsulate(&Coins::new(array(&vector["eseed"]))).unwrap();
        assert_eq!((*ciphertext, *shared.expose()), (array(&vector["ct"]), array(&vector["ss"])));
        assert_eq!(*secret.decapsulate(&ciphertext).unwrap().expose(), array(&vector["ss"]));
    }
}

#[test]
#[ignore = "needs the published vectors in AOT_VECTORS"]
fn hpke_reproduces_its_post_quantum_draft() {
    let vector = load("hpke-mlkem768-x25519.json").into_iter().find(|vector| vector["kdf_id"] == 1).unwrap();
    let secret = KemSecret::new(&KemSeed::new(array(&vector["skRm"])));
    assert_eq!(*secret.public().0, array(&vector["pkRm"]));
    // An envelope is one encryption in its context, so the first is the one that applies.
    let (info, first) = (bytes(&vector["info"]), &vector["encryptions"][0]);
    let (aad, plaintext) = (bytes(&first["aad"]), bytes(&first["pt"]));
    let sealed = secret.public().seal(&info, &aad, &plaintext, &Coins::new(array(&vector["ikmE"]))).unwrap();
    assert_eq!(sealed, [bytes(&vector["enc"]), bytes(&first["ct"])].concat());
    assert_eq!(secret.open(&info, &aad, &sealed), Some(plaintext));
}
