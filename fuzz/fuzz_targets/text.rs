//! Everything that is read as text: files, invites, addresses and arguments.
#![no_main]

use std::sync::LazyLock;

use aot_mailbox::code::{Code, Locator, channel_from_text, channel_to_text};
use aot_wire::directory::{SignedDirectory, split_address};
use aot_wire::text;

static NETWORK: LazyLock<[u8; 32]> = LazyLock::new(|| aot_fuzz::DIRECTORY.unverified().network_id());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = text::decode(bytes) else { return };
    assert!(!text::for_terminal(&text).chars().any(|c| text::is_unsafe(c) && c != '\n' && c != '\t'));
    if let Ok(code) = Code::from_text(&text, &NETWORK) {
        assert!(Code::from_text(&code.to_text(&NETWORK), &NETWORK).is_ok());
    }
    if let Ok(link) = channel_from_text(&text, &NETWORK) {
        assert!(channel_from_text(&channel_to_text(&link, &NETWORK), &NETWORK).is_ok());
    }
    Locator::from_text(&text).ok();
    if let Ok(signed) = SignedDirectory::from_json(&text) {
        assert_eq!(SignedDirectory::from_json(&signed.to_json()).as_ref(), Ok(&signed));
        let (params, shape) = (&signed.unverified().params, signed.unverified().shape());
        params.validate(shape).and(params.clone().fitted_to(shape.boards).validate(shape)).ok();
    }
    aot_node::Config::parse(&text).ok();
    text.parse::<aot_net::Proxy>().ok();
    split_address(&text);
    aot_mailbox::names::fold(&text);
    use aot_lab::units::{parse_bytes, parse_count, parse_duration, parse_share};
    _ = (parse_bytes(&text), parse_count(&text), parse_duration(&text), parse_share(&text));
});
